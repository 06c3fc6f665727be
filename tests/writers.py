"""Mesh files to test the readers on: from meshio and VTK where they can, else from here."""

import gzip
import tempfile
from functools import partial
from pathlib import Path

import meshio
import numpy as np


def in_space(points):
    return np.pad(np.asarray(points, float), ((0, 0), (0, 3 - np.shape(points)[1])))


def rows(table, prefix=""):
    return "".join(prefix + " ".join(map(repr, row)) + "\n" for row in np.asarray(table).tolist())


def gmsh2(points, triangles, tags=None, lines=(), line_tag=0, names=None, stride=1):
    nodes = [
        f"{1 + stride * i} {x!r} {y!r} {z!r}"
        for i, (x, y, z) in enumerate(in_space(points).tolist())
    ]
    cells = [(1, line_tag, line) for line in lines] + [
        (2, tag, t) for tag, t in zip(tags or [0] * len(triangles), triangles, strict=True)
    ]
    elements = [
        f"{i} {kind} 2 {tag} 1 " + " ".join(str(1 + stride * v) for v in c)
        for i, (kind, tag, c) in enumerate(cells, 1)
    ]
    named = [f'{dimension} {tag} "{name}"' for (dimension, tag), name in (names or {}).items()]
    sections = {"PhysicalNames": named, "Nodes": nodes, "Elements": elements}
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        f"${name}\n{len(body)}\n" + "\n".join(body) + f"\n$End{name}\n"
        for name, body in sections.items()
        if body
    )


def _through_file(write, suffix):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "mesh" + suffix))
        return path.read_bytes()


def by_meshio(module, suffix, points, triangles, **options):
    mesh = meshio.Mesh(in_space(points), [("triangle", np.asarray(triangles, np.int32))])
    return _through_file(lambda path: module.write(str(path), mesh, **options), suffix)


def by_vtk(writer_name, points, triangles, **settings):
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    data, cells, places = vtk.vtkPolyData(), vtk.vtkCellArray(), vtk.vtkPoints()
    places.SetData(numpy_to_vtk(in_space(points), deep=True))
    for triangle in np.asarray(triangles).tolist():
        cells.InsertNextCell(3, triangle)
    data.SetPoints(places)
    data.SetPolys(cells)
    if "Unstructured" in writer_name:
        data = vtk.vtkUnstructuredGrid()
        data.SetPoints(places)
        data.SetCells(vtk.VTK_TRIANGLE, cells)
    writer = getattr(vtk, writer_name)()
    writer.SetInputData(data)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    return _through_file(lambda path: (writer.SetFileName(str(path)), writer.Write()), ".ply")


def binary_off(points, triangles):
    faces = np.column_stack([np.full(len(triangles), 3), triangles, np.zeros(len(triangles))])
    parts = (
        np.array([len(points), len(triangles), 0], ">i4"),
        in_space(points).astype(">f4"),
        faces.astype(">i4"),
    )
    return b"OFF BINARY\n" + b"".join(part.tobytes() for part in parts)


def gmsh4(points, triangles):
    n, m = len(points), len(triangles)
    return (
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {n} 1 {n}\n2 1 0 {n}\n"
        + rows(np.arange(1, n + 1)[:, None]) + rows(in_space(points))
        + f"$EndNodes\n$Elements\n1 {m} 1 {m}\n2 1 2 {m}\n"
        + rows(np.column_stack([np.arange(m), triangles]) + 1) + "$EndElements\n"
    ).encode()  # fmt: skip


FORMATS = {
    "a.msh": lambda points, triangles: gmsh2(points, triangles).encode(),
    "text4.msh": gmsh4,
    "binary2.msh": partial(by_meshio, meshio.gmsh, ".msh", fmt_version="2.2"),
    "binary4.msh": partial(by_meshio, meshio.gmsh, ".msh", fmt_version="4.1"),
    "a.obj": partial(by_meshio, meshio.obj, ".obj"),
    "a.off": partial(by_meshio, meshio.off, ".off"),
    "binary.off": binary_off,
    "a.ply": partial(by_meshio, meshio.ply, ".ply", binary=False),
    "binary.ply": partial(by_meshio, meshio.ply, ".ply"),
    "big-endian.ply": partial(by_vtk, "vtkPLYWriter", DataByteOrder=1),
    "a.stl": partial(by_meshio, meshio.stl, ".stl"),
    "binary.stl": partial(by_meshio, meshio.stl, ".stl", binary=True),
    "a.mesh": partial(by_meshio, meshio.medit, ".mesh"),
    "binary.meshb": partial(by_meshio, meshio.medit, ".meshb"),
    "a.vtk": partial(by_meshio, meshio.vtk, ".vtk", fmt_version="4.2", binary=False),
    "binary.vtk": partial(by_meshio, meshio.vtk, ".vtk", fmt_version="4.2"),
    "polydata.vtk": partial(by_vtk, "vtkPolyDataWriter"),
    "binary5.vtk": partial(by_vtk, "vtkUnstructuredGridWriter", FileType=2),
    "a.vtu": partial(by_meshio, meshio.vtu, ".vtu", binary=False),
    "lzma.vtu": partial(by_meshio, meshio.vtu, ".vtu", compression="lzma"),
    "appended.vtu": partial(by_vtk, "vtkXMLUnstructuredGridWriter"),
    "raw.vtu": partial(
        by_vtk, "vtkXMLUnstructuredGridWriter", EncodeAppendedData=False, Compressor=None
    ),
    "big-endian.vtp": partial(by_vtk, "vtkXMLPolyDataWriter", ByteOrder=0, DataMode=1),
}


def abaqus(points, triangles):
    def lines(table):
        return "".join(
            f"{i}, {', '.join(map(repr, row))}\n" for i, row in enumerate(table.tolist(), 1)
        )

    nodes, cells = lines(in_space(points)), lines(np.asarray(triangles) + 1)
    return f"*Heading\n*Part, name=A\n*Node\n{nodes}*Element, type=S3\n{cells}*End Part\n".encode()


def freefem(points, triangles):
    points, cells = np.asarray(points), np.pad(np.asarray(triangles) + 1, ((0, 0), (0, 1)))
    text = "".join(f"{' '.join(map(repr, row))} 0\n" for row in points.tolist())
    return (f"{len(points)} {len(cells)} 0\n" + text + rows(cells)).encode()


def netgen(points, triangles):
    cells = rows(np.asarray(triangles) + 1, "2 1 0 0 3 ")
    return (
        f"# NETGEN v6\nmesh3d\ndimension\n3\nsurfaceelements\n{len(triangles)}\n{cells}"
        f"points\n{len(points)}\n{rows(in_space(points))}endmesh\n"
    ).encode()


def su2(points, triangles):
    cells = f"NELEM= {len(triangles)}\n{rows(np.asarray(triangles), '5 ')}"
    return f"NDIME= 3\n{cells}NPOIN= {len(points)}\n{rows(in_space(points))}NMARK= 0\n".encode()


FORMATS |= {
    "a.inp": abaqus,
    "freefem.msh": freefem,
    "a.vol": netgen,
    "a.su2": su2,
    "a.xdmf": partial(by_meshio, meshio.xdmf, ".xdmf", data_format="XML"),
    "small.bdf": partial(by_meshio, meshio.nastran, ".bdf", point_format="fixed-large"),
    "binary.med": partial(by_meshio, meshio.med, ".med"),
    "packed.msh.gz": lambda *mesh: gzip.compress(gmsh4(*mesh)),
}
