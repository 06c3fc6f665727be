"""Meshes of shapes, by Gmsh."""

import subprocess
import sys

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import areas, close, length


@pytest.fixture
def shapely():
    pytest.importorskip("gmsh")
    return pytest.importorskip("shapely")


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_named_shapes(shapely, unit):
    frame = shapely.box(0, 0, 3 * unit, 2 * unit).difference(
        shapely.box(*np.array([0.1, 0.1, 0.3, 0.3]) * unit)
    )
    shapes = {
        "ring": bb.Circle(0.5 * unit, (unit, unit), 0.3 * unit),
        "post": bb.Circle(0.2 * unit, (2.2 * unit, unit)),
        "bars": shapely.MultiPolygon(
            [shapely.box(*np.array(x) * unit) for x in ([2.6, 0, 2.8, 1], [2.6, 1.5, 4, 2])]
        ),
        "probe": shapely.LineString(np.array([[0.2, 1.8], [2, 1.8]]) * unit),
        "glass": frame,
    }
    mesh = bb.mesh_shapes(shapes, {"ring": 0.05 * unit}, within="glass", holes=["post"])
    expected = np.array([0.16 * pi, 0.4, 6 - 0.04 - 0.2 * pi - 0.4]) * unit**2
    close(list(areas(mesh).values()), expected, 1e-7)
    close(
        [length(mesh, x) for x in ("post", "probe", "right")],
        np.array([0.4 * pi, 1.8, 2]) * unit,
        1e-6,
    )
    sizes = {
        name: np.sqrt(mesh.areas[part].max() / 0.433) / unit for name, part in mesh.regions.items()
    }
    assert sizes["ring"] < 0.07 and sizes["glass"] > 0.2 and mesh.curved and mesh.betti == (1, 2, 0)


def test_periodic_sides_match_where_only_one_is_touched(shapely):
    shapes = {"bump": shapely.box(0, 0.2, 0.3, 0.45), "rest": shapely.box(0, 0, 1, 1)}
    mesh = bb.mesh_shapes(shapes, {"bump": 0.05}, periodic=np.eye(2))
    assert not mesh.curved
    result = bb.bands(mesh, 1, [[0.3, 0.1]], 1, lattice=np.eye(2), degree=3)
    assert result.frequencies[0, 0] == pytest.approx(0.1**0.5)


def test_the_users_own_gmsh_is_left_alone(shapely):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        assert bb.mesh_shapes({"disc": bb.Circle(1)}).area == pytest.approx(pi)
        assert gmsh.model.getCurrent() == "mine" and gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()


def test_bad_shapes(shapely):
    square = shapely.box(0, 0, 1, 1)
    for shapes, options, message in [
        ({"all": square, "part": bb.Circle(0.1, (0.5, 0.5))}, {}, "nothing is left of 'part'"),
        ({"knot": shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])}, {}, "not valid"),
        ({"all": square}, {"size": {"other": 0.1}}, "unknown shape 'other'"),
        ({"all": square}, {"size": 1e-6}, "triangles"),
        ({"all": square}, {"periodic": [[0.7, 0]]}, "no side"),
        ({"all": shapely.Polygon()}, {}, "empty"),
    ]:
        with pytest.raises(bb.MeshError, match=message):
            bb.mesh_shapes(shapes, **options)


def test_a_region_may_be_a_mask_from_the_start():
    mesh = bb.unit_square(1)
    assert bb.Mesh(mesh.points, mesh.triangles, regions={"a": [False, True]}).regions["a"] == [1]


def test_a_broken_pipe_is_still_an_error_after_meshing():
    pytest.importorskip("gmsh")
    code = """
import os, bbgpu as bb
bb.mesh_shapes({"disc": bb.Circle(1)}, 0.5)
reading, writing = os.pipe()
os.close(reading)
os.write(writing, b"x")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1 and "BrokenPipeError" in done.stderr
