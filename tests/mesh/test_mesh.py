import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import close, graded, halves, moebius, random_mesh, with_holes

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("points", "triangles", "message"),
    [
        ([*SQUARE, [2, 0]], [[0, 1, 2], [0, 1, 4]], "triangle 1 .* degenerate"),
        (SQUARE, [[0, 1, 2], [0, 2, 2]], "triangle 1 is degenerate"),
        (SQUARE, [[0, 1, 2], [0, 2, 4]], "triangle 1 refers to point 4"),
        (SQUARE, [[0, 1, -1]], "triangle 0 refers to point -1"),
        (SQUARE, [[0, 1, 2.5]], "integers"),
        (SQUARE, [[0, 1, 2, 3]], r"\(n, 3\)"),
        (SQUARE, [], "no triangles"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "point 1 is not finite"),
        ([[0], [1], [2]], [[0, 1, 2]], "shape"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "the same"),
        ([*SQUARE, [0, -1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "more than two"),
        ([*SQUARE, [-1, 0], [0, -1]], [[0, 1, 2], [0, 4, 5]], "pinched at vertex 0"),
    ],
)
def test_bad_meshes_name_the_cause(points, triangles, message):
    with pytest.raises(bb.MeshError, match=message):
        bb.Mesh(points, triangles)


def test_bad_parts():
    with pytest.raises(bb.MeshError, match=r"\[1, 3\] is not an edge"):
        bb.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], boundaries={"cut": [[1, 3]]})
    with pytest.raises(bb.MeshError, match="region 'a'.*triangle 2"):
        bb.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], regions={"a": [2]})
    with pytest.raises(bb.MeshError, match="'north'.*'left', 'right', 'bottom', 'top'"):
        bb.unit_square(1).select_edges("north")
    with pytest.raises(bb.MeshError, match="no boundary edge"):
        bb.unit_square(1).select_edges(lambda x, y: x > 2)
    with pytest.raises(bb.MeshError, match="limit"):
        bb.unit_square(10**6)


@given(st.integers(0, 999))
def test_refinement_keeps_area_topology_and_names(seed):
    mesh = random_mesh(seed).named(
        regions={"some": [0, 3]}, boundaries={"west": lambda x, y: x == 0}
    )
    for finer in mesh.refined(), mesh.refined("some"), mesh.powell_sabin():
        assert finer.betti == (1, 0, 0)
        assert finer.area == pytest.approx(1)
        assert finer.areas[finer.regions["some"]].sum() == pytest.approx(mesh.areas[[0, 3]].sum())
        ends = finer.points[finer.boundaries["west"]]
        assert abs(ends[:, 1] - ends[:, 0]).sum() == pytest.approx(1)
        assert len(finer.select_edges()) <= 2 * len(mesh.select_edges())  # no hanging vertex
        a, b, c = finer.points[finer.triangles].transpose(1, 2, 0)
        assert ((b - a)[0] * (c - a)[1] > (b - a)[1] * (c - a)[0]).all()


@pytest.mark.parametrize(
    ("mesh", "betti", "area"),
    [
        (with_holes(2), (1, 2, 0), 47 / 49),
        (bb.sphere(3), (1, 0, 1), 4 * np.pi),
        (bb.sphere(1).refined().powell_sabin(), (1, 0, 1), 4 * np.pi),
        (bb.torus(8, 2, 0.5), (1, 2, 1), 4 * np.pi**2),
    ],
)
def test_betti_numbers_and_exact_areas(mesh, betti, area):
    assert mesh.betti == betti
    assert mesh.area == pytest.approx(area, rel=1e-10)


def test_diagonals():
    def rising(mesh):
        return np.count_nonzero(np.diff(mesh.points[mesh.edges], axis=1).prod(axis=2) > 0)

    assert [rising(bb.unit_square(3, kind)) for kind in ("right", "left", "alternating")] == [
        9,
        0,
        5,
    ]


def test_location_on_a_graded_mesh_with_holes():
    mesh = graded(with_holes(3), [0, 0], 20)
    points = np.random.default_rng(0).random((3000, 2)) ** np.linspace(1, 20, 3000)[:, None]
    triangles, barycentric = mesh.locate(points)
    in_hole = (abs(points[:, 1] - 0.5) < 1 / 14) & (np.floor(7 * points[:, 0]) % 2 == 1)
    assert ((triangles < 0) == in_hole).all() and in_hole.any()
    close(
        np.einsum("in,nid->nd", barycentric, mesh.points[mesh.cells[triangles]])[~in_hole],
        points[~in_hole],
    )


def test_maps_are_checked():
    mesh = halves(3)
    bent = mesh.mapped(lambda x, y: (x, y + x * x), lambda x, y: ((1, 0), (2 * x, 1)))
    assert bent.area == pytest.approx(1) and list(bent.regions) == ["west", "east"]
    with pytest.raises(bb.MeshError, match="not the derivative of phi: row 1"):
        mesh.mapped(lambda x, y: (x, y + x * x), lambda x, y: ((1, 0), (x, 1)))
    with pytest.raises(bb.MeshError, match="fold"):
        mesh.mapped(lambda x, y: ((x - 0.4) ** 2, y), lambda x, y: ((2 * x - 0.8, 0), (0, 1)))
    with pytest.raises(bb.MeshError, match="3 rows of 2"):
        mesh.mapped(lambda x, y: (x, y, x), lambda x, y: ((1, 0), (0, 1)))


def test_what_needs_an_orientation_or_a_plane_is_refused_by_name():
    strip = moebius()
    assert not strip.orientable and strip.betti == (1, 1, 0)
    V = bb.H1(strip, 2)
    assert bb.solve(bb.stiffness(V) + bb.mass(V), bb.load(V, 1)).error(1) < 1e-12
    for name, attempt in {
        "HDiv": lambda: bb.HDiv(strip, 1),
        "rot": lambda: bb.rot(V),
        "normal": lambda: bb.normal(strip),
        "curl": lambda: bb.load(bb.curl(bb.HCurl(strip, 1)), 1),
    }.items():
        with pytest.raises(bb.MeshError, match=f"{name} needs an orientation"):
            attempt()
    with pytest.raises(bb.MeshError, match=r"C\^1 smoothness .* curved"):
        bb.H1(bb.sphere(1), 5, smoothness=1)


def test_a_map_that_is_undefined_at_a_vertex():
    with pytest.raises(bb.MeshError, match="point 0 is not finite"):
        bb.unit_square(1).mapped(
            lambda x, y: (np.where(x + y == 0, np.nan, x), y), lambda x, y: ((1, 0), (0, 1))
        )
