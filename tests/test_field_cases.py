"""Inputs that have broken other finite element libraries, by their usual numbers."""

import tracemalloc

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import FAMILIES, close, jiggled, plate, shuffled, spectrum, transformed, with_holes
from writers import FORMATS, gmsh2

WALL = bb.Dirichlet()
OCTAHEDRON = (
    np.vstack([np.eye(3), -np.eye(3)]),
    [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)],
)


def read(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bb.read_mesh(tmp_path / name)


def test_01_integer_tags_without_names(tmp_path):
    square = bb.unit_square(2)
    mesh = read(
        tmp_path,
        "a.msh",
        gmsh2(square.points, square.triangles, [7] * 2 + [9] * 6, square.boundaries["left"], 4),
    )
    assert {tag: len(part) for tag, part in mesh.regions.items()} == {7: 2, 9: 6}
    V = bb.H1(mesh, 1)
    assert bb.solve(bb.stiffness(V, {7: 1, 9: 2}), 0, bb.Dirichlet(3, on=4)).error(3) < 1e-13


def test_02_a_named_surface_without_lines(tmp_path):
    square = bb.unit_square(2)
    mesh = read(
        tmp_path, "a.msh", gmsh2(square.points, square.triangles, [1] * 8, names={(2, 1): "all"})
    )
    assert list(mesh.regions) == ["all"] and len(mesh.regions[1]) == 8 and not mesh.boundaries
    close(spectrum(bb.H1(mesh, 3), 2, WALL), spectrum(bb.H1(square, 3), 2, WALL))


@pytest.mark.parametrize("z", [0, 3.7])
def test_03_constant_z_is_planar(z):
    square = bb.unit_square(2)
    mesh = bb.Mesh(np.pad(square.points, ((0, 0), (0, 1)), constant_values=z), square.triangles)
    assert (
        mesh.points.shape == (9, 2)
        and bb.H1(mesh, 5, smoothness=1).dim == bb.H1(square, 5, smoothness=1).dim
    )


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_04_an_octahedron_keeps_its_z(tmp_path, scale):
    mesh = read(tmp_path, "a.msh", gmsh2(scale * OCTAHEDRON[0], OCTAHEDRON[1]))
    assert mesh.betti == (1, 0, 1) and mesh.area / scale**2 == pytest.approx(4 * 3**0.5)


def test_05_a_stray_point():
    square = bb.unit_square(3)
    mesh = bb.Mesh(
        np.vstack([[5, 5, 5], np.pad(square.points, ((0, 0), (0, 1)))]),
        square.triangles + 1,
        boundaries={"left": square.boundaries["left"] + 1},
    )
    assert mesh.n_vertices == 16 and mesh.betti == (1, 0, 0) and "dropped 1" in mesh.repairs[0]
    close(*(spectrum(bb.H1(m, 2), 3, bb.Dirichlet(on="left")) for m in (mesh, square)))


def test_06_a_sphere_with_flipped_triangles():
    sphere = bb.sphere(2)
    flipped = np.where(np.arange(80)[:, None] % 2, sphere.triangles, sphere.triangles[:, ::-1])
    results = []
    for triangles in sphere.triangles, flipped:
        V = bb.HDiv(bb.Mesh(sphere.points, triangles), 2)
        u = bb.solve(bb.stiffness(V) + bb.mass(V), bb.load(V, lambda x, y, z: (y, z, x * z)))
        results.append([*spectrum(V, 3), u.norm(), bb.div(u).error(lambda x, y, z: x)])
    close(*results)


@pytest.mark.parametrize("degree", range(1, 9))
def test_07_renumbering_changes_nothing(degree):
    mesh = jiggled(3)
    close(*(spectrum(bb.HCurl(m, degree), 3, WALL) for m in (shuffled(mesh, degree), mesh)), 1e-10)


def test_08_no_flood_of_zeros():
    close(spectrum(bb.HCurl(transformed(bb.unit_square(4), pi), 5), 5, WALL), [1, 1, 2, 4, 4], 1e-6)
    for bc in WALL, None:
        values = spectrum(bb.HCurl(with_holes(1), 2), 3, bc)
        assert abs(values[0]) < 1e-10 and values[1] > 1


def test_09_complex_without_being_asked(xp):
    V = bb.H1(bb.unit_square(2), 2)
    for coefficient in 2 + 0.1j, np.full(8, 2 + 0.1j), lambda x, y: 2 + 0.1j + 0 * x:
        assert bb.solve(bb.mass(V, coefficient), bb.load(V, 1)).error(1 / (2 + 0.1j)) < 1e-13
        assert bb.solve(bb.stiffness(V), 0, bb.Dirichlet(coefficient)).error(2 + 0.1j) < 1e-13


@pytest.mark.parametrize("scale", [2e-5, 1e5])
@pytest.mark.parametrize("make", [*FAMILIES.values(), lambda mesh, d: bb.H1(mesh, 5, smoothness=1)])
def test_10_no_absolute_tolerance(make, scale):
    def results(side):
        V = make(transformed(jiggled(3), side), 2)
        bc = [bb.Periodic("left", "right", 0.5), bb.Dirichlet(on="top")]
        f = bb.load(V, lambda x, y: (x / side, 1) if V.shape else x / side)
        a = side**2 * bb.stiffness(V) + bb.mass(V)
        methods = ("auto", "saddle", "augmented", "interface")
        values = [np.ravel(bb.solve(a, f, bc, method=m)(0.31 * side, 0.43 * side)) for m in methods]
        return np.concatenate([*values, spectrum(V, 2, bc) * side**2])

    close(results(scale), results(1), 1e-9)


@pytest.mark.parametrize("shift", [100, 1000])
@pytest.mark.parametrize("method", ["auto", "saddle", "augmented"])
def test_11_a_plate_far_from_the_origin(shift, method):
    mesh = bb.unit_square(6)
    far = plate(transformed(mesh, shift=shift), bb.Clamped(), method=method)(
        shift + 0.5, shift + 0.5
    )
    assert far == pytest.approx(plate(mesh, bb.Clamped())(0.5, 0.5), rel=1e-9)


def test_12_a_rotated_simply_supported_plate():
    mesh = transformed(bb.unit_square(16), angle=pi / 6, shift=3)
    assert plate(mesh, WALL)(*mesh.points.mean(axis=0)) == pytest.approx(0.00406235266, rel=1e-7)


@pytest.mark.parametrize("phase", [pi, 0.8])
@pytest.mark.parametrize(
    "make",
    [
        lambda m: bb.H1(m, 7),
        lambda m: bb.H1(m, 7, smoothness=1),
        lambda m: bb.HCurl(m, 7),
        lambda m: bb.HDiv(m, 6, trimmed=True),
    ],
)
def test_13_bloch_and_antiperiodic(make, phase):
    bc = [bb.Periodic("left", "right", phase), bb.Periodic("bottom", "top")]
    V = make(shuffled(jiggled(4)))
    modes = bb.eigs(bb.stiffness(V), bb.mass(V), 3, bc)
    close(modes.values, [phase**2, (2 * pi - phase) ** 2, phase**2 + 4 * pi**2], 1e-7)
    close(modes[0](1 - 1e-12, 0.3), np.exp(1j * phase) * modes[0](0, 0.3), 1e-5)


@pytest.mark.parametrize(
    "mesh", [transformed(jiggled(5), 1e-3, 0.4, 1000), with_holes(3), bb.sphere(2), bb.torus(6)]
)
def test_14_vertices_and_boundary_are_inside(mesh):
    u = bb.H1(mesh, 2).interpolate(lambda *x: x[0])
    rim = mesh.points[mesh.edges[mesh.select_edges()]].mean(axis=1)
    points = np.vstack([mesh.points, rim])
    close(u(*points.T), points[:, 0])


def test_15_a_million_points_take_linear_memory():
    u = bb.H1(bb.unit_square(40), 4).interpolate(lambda x, y: x * y)
    x, y = np.random.default_rng(0).random((2, 10**6))
    tracemalloc.start()
    values = u(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(values, x * y)
    assert peak < 200 * len(x)


def test_16_vtk_sees_a_quartic_field_on_curved_cells(tmp_path):
    vtk = pytest.importorskip("vtk")
    mesh = shuffled(jiggled(2)).mapped(
        lambda x, y: (x + 0.2 * y * y, y, x * y), lambda x, y: ((1, 0.4 * y), (0, 1), (y, x))
    )
    u, name = bb.H1(mesh, 4).interpolate(lambda x, y, z: np.sin(5 * x) + 1j * z), "a<b & \"c\" 'é'"
    bb.write_vtu(tmp_path / "u.vtu", {name: u, "slope": bb.grad(u.real)})
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "u.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetPointData().GetArray("slope").GetNumberOfComponents() == 3
    for t in range(mesh.n_triangles):
        cell, point, weights = grid.GetCell(t), [0.0] * 3, [0.0] * 15
        cell.EvaluateLocation(vtk.reference(0), [0.17, 0.29, 0], point, weights)
        real, imag = (
            np.dot(
                weights,
                [
                    grid.GetPointData().GetArray(f"{name}_{part}").GetValue(cell.GetPointId(i))
                    for i in range(15)
                ],
            )
            for part in ("real", "imag")
        )
        assert real + 1j * imag == pytest.approx(u(*point), abs=1e-12)


def test_17_textures(tmp_path):
    obj = "v 0 0 0\nv 1 0 0\nv 0 1 1\n" + "vt 0.5 0.5\n" * 5 + "vn 0 0 1\nf 1/5/1 2/4/1 3/3/1\n"
    ply = (
        "ply\nformat ascii 1.0\nelement vertex 3\n"
        "property float x\nproperty float y\nproperty float z\n"
        "element face 1\nproperty list uchar int vertex_indices\n"
        "property list uchar float texcoord\n"
        "end_header\n0 0 0\n1 0 0\n0 1 1\n3 0 1 2 6 0 0 .5 0 0 .5\n"
    )
    assert [
        read(tmp_path, *file).area for file in (("a.obj", obj), ("a.ply", ply))
    ] == pytest.approx([0.5**0.5] * 2)


def test_18_a_slit_stays_open_but_seams_close(tmp_path):
    square = bb.unit_square(2)
    above = square.points[square.triangles][:, :, 1].mean(axis=1, keepdims=True) > 0.5
    points, triangles = (
        np.vstack([square.points, [1, 0.5]]),
        np.where(above & (square.triangles == 5), 9, square.triangles),
    )
    assert len(bb.Mesh(points, triangles).select_edges()) == 10
    for name, n_edges in {
        "a.msh": 10,
        "binary4.msh": 10,
        "a.obj": 8,
        "a.stl": 8,
        "binary.stl": 8,
    }.items():
        assert len(read(tmp_path, name, FORMATS[name](points, triangles)).select_edges()) == n_edges
    assert len(bb.read_mesh(tmp_path / "a.obj", weld=False).select_edges()) == 10
