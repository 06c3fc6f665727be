"""Which reader a file gets. What it starts with counts for more than its name."""

import re
from pathlib import Path

from bbgpu.mesh import MeshError

EXTENSIONS = {
    ".msh": "gmsh", ".msh2": "gmsh", ".msh4": "gmsh", ".mesh": "medit", ".meshb": "medit",
    ".vol": "netgen", ".ele": "triangle", ".node": "triangle", ".xdmf": "xdmf", ".xmf": "xdmf",
    ".med": "med", ".rmed": "med", ".inp": "decks.abaqus", ".su2": "decks.su2",
    ".bdf": "decks.nastran", ".nas": "decks.nastran", ".fem": "decks.nastran",
    ".obj": "faces.obj", ".off": "faces.off", ".ply": "faces.ply", ".stl": "faces.stl",
    ".vtk": "vtk.legacy", ".vtu": "vtk.xml", ".vtp": "vtk.xml", ".pvtu": "vtk.xml",
}  # fmt: skip
XML = rb"(?s)\s*+(?:<\?xml.*?\?>\s*+|<!--.*?-->\s*+|<!DOCTYPE[^>]*>\s*+)*+"
SIGNATURES = {
    "gmsh": rb"\s*\$(MeshFormat|Comments)\s",
    "faces.ply": rb"\s*ply\s",
    "faces.off": rb"\s*C?N?OFF\s",
    "faces.stl": rb"(?i)\s*solid[^\r\n]*\s+facet\s+normal",
    "vtk.legacy": rb"\s*# vtk DataFile",
    "vtk.xml": XML + rb"<VTKFile",
    "xdmf": XML + rb"<Xdmf",
    "medit": rb"\s*MeshVersionFormatted",
    "netgen": rb"(?:\s|#[^\r\n]*+)*+mesh3d\s",
    "decks.su2": rb"(?:\s|%[^\r\n]*+)*+(NDIME|NZONE)\s*=",
    "decks.abaqus": rb"(?i)(?:\s|\*\*[^\r\n]*+)*+\*(heading|node|part|preprint)\b",
    "decks.nastran": rb"(?i)(?:\s|\$[^\r\n]*+)*+(BEGIN BULK|GRID[*, ]+\d|SOL \w)",
}
FOREIGN = {
    "ANSYS Fluent's format": rb'\s*\(\d+\s+["(\d]',
    "MFEM's own format": rb"\s*MFEM",
    "Gmsh's format 1": rb"\s*\$NOD\s",
}
FREEFEM = rb"\s*\d+[ \t]+\d+[ \t]+\d+\s"


def reader_for(path: Path, data: bytes) -> str | None:
    """A module among the readers, or None for a file that is left to meshio."""
    start = data[:20_000]
    named = EXTENSIONS.get(path.suffix.lower())
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little") and b"\0" in data[:84]:
        return "faces.stl"  # whose header may say anything
    for name, signature in SIGNATURES.items():
        if re.match(signature, start):
            return name
    for name, signature in FOREIGN.items():
        if re.match(signature, start):
            raise MeshError(f"this is {name}, which cannot be read; convert it to Gmsh or VTK")
    if named == "gmsh" and re.match(FREEFEM, start) and b"$MeshFormat" not in start:
        return "freefem"
    return named
