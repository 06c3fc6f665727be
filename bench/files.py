"""Reading Gmsh 4.1 files, beside meshio."""

import tempfile
from pathlib import Path

import numpy as np

import bbgpu as bb
from bbgpu.io.reading import parse_file

from .harness import cells_for, optional, race, require_same, traced_peak


def _write(path, mesh, binary):
    n, m = mesh.n_vertices, mesh.n_triangles

    def block(values, code):
        values = np.atleast_2d(values)
        if binary:
            return values.astype(code).tobytes()
        line = " ".join(["%.16g" if code == "f8" else "%d"] * values.shape[1]) + "\n"
        return (line * len(values) % tuple(values.ravel().tolist())).encode()

    tags, end = np.arange(1, max(n, m) + 1)[:, None], b"\n" * binary
    path.write_bytes(
        b"".join(
            [
                b"$MeshFormat\n4.1 %d 8\n" % binary,
                block(1, "i4") * binary,
                end,
                b"$EndMeshFormat\n$Nodes\n",
                block([1, n, 1, n], "u8"),
                block([2, 1, 0], "i4").replace(b"\n", b" "),
                block(n, "u8"),
                block(tags[:n], "u8"),
                block(np.pad(mesh.points, ((0, 0), (0, 1))), "f8"),
                end,
                b"$EndNodes\n$Elements\n",
                block([1, m, 1, m], "u8"),
                block([2, 1, 2], "i4").replace(b"\n", b" "),
                block(m, "u8"),
                block(np.hstack([tags[:m], mesh.triangles + 1]), "u8"),
                end,
                b"$EndElements\n",
            ]
        )
    )


def files(options):
    """`parse` stops at arrays of points and cells, like meshio; `read_mesh` adds the topology."""
    meshio = optional("meshio")
    small, large = (bb.unit_square(cells_for(n * options.scale)) for n in (100_000, 1_000_000))
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "small.msh"), Path(folder, "large.msh")
        for binary in False, True:
            for path, mesh in zip(paths, (small, large), strict=True):
                _write(path, mesh, binary)
            contenders = {"parse": lambda: parse_file(paths[1])}
            if meshio:
                contenders["meshio"] = lambda: meshio.gmsh.read(paths[1])
                require_same(
                    "cells",
                    parse_file(paths[1]).faces[0][1],
                    contenders["meshio"]().cells[0].data,
                    0,
                )
            seconds = race(contenders, options.repeats)
            seconds |= race({path: lambda path=path: bb.read_mesh(path) for path in paths}, 1)
            peaks = [traced_peak(lambda path=path: bb.read_mesh(path))[1] for path in paths]
            yield {
                "case": "binary" if binary else "ASCII",
                "triangles": large.n_triangles,
                "parse s": seconds["parse"],
                "× meshio": meshio and seconds["meshio"] / seconds["parse"],
                "read_mesh s": seconds[paths[1]],
                "time over a tenth": seconds[paths[1]] / seconds[paths[0]],
                "memory over a tenth": peaks[1] / peaks[0],
            }
