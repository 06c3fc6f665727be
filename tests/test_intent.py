"""What users mean by rounded points, selections, corners and equal spaces."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy import pi

import bbgpu as bb
from helpers import close, halves, jiggled, plate, shuffled, transformed

WALL = bb.Dirichlet()
ROUNDINGS = {
    "float32": lambda x: x.astype(np.float32),
    "six decimals": lambda x: x.round(6),
    "six digits": lambda x: np.char.mod("%g", x).astype(float),
    "float32, then another unit": lambda x: x.astype(np.float32).astype(float) * (1 + 1e-9),
}


def rounded(mesh, how):
    return mesh.moved(ROUNDINGS[how](mesh.points))


@pytest.mark.parametrize("how", ROUNDINGS)
@pytest.mark.parametrize("method", ["auto", "augmented"])
def test_rounded_plates(how, method):
    exact = transformed(bb.unit_square(8), 1.3, 0.4, 0.7)
    mesh, centre = rounded(exact, how), exact.points.mean(axis=0)
    for bc in WALL, bb.Clamped(), bb.Dirichlet(lambda x, y: 1e-3 * x * y):
        found, expected = (plate(m, bc, method=method)(*centre) for m in (mesh, exact))
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("how", ROUNDINGS)
def test_rounding_changes_no_dimension_eigenvalue_or_complex(how):
    def facts(mesh, degree, bc):
        V = bb.H1(mesh, degree, smoothness=1)
        assert bb.Complex([V, bb.H1(mesh, degree - 1, components=2)], [bb.grad]).compatible
        return V.dim, *bb.eigs(bb.mass(bb.hess(V)), bb.mass(V), 2, bc).values

    square = transformed(bb.unit_square(6), angle=0.5)
    split = transformed(jiggled(3), angle=0.5).powell_sabin()
    periodic = [bb.Periodic("left", "right", 0.5), bb.Dirichlet(on=["top", "bottom"])]
    for mesh, degree, bc in (square, 5, WALL), (square, 5, periodic), (split, 2, bb.Clamped()):
        copy = bb.Mesh(ROUNDINGS[how](mesh.points), mesh.triangles, boundaries=mesh.boundaries)
        found, expected = facts(copy, degree, bc), facts(mesh, degree, bc)
        assert found[0] == expected[0] and found == pytest.approx(expected, rel=2e-4)


def test_a_small_corner_stays_and_a_doubtful_one_warns():
    def size(degrees):
        square = bb.unit_square(4, "right")
        x, y = square.points.T
        roof = y * (1 + np.tan(np.radians(degrees) / 2) * (0.5 - abs(x - 0.5)))
        return bb.H1(square.moved(np.c_[x, roof]), 5, smoothness=1).null_space(WALL).shape[1]

    assert size(1) == size(20) < size(0) == size(1e-5)
    with pytest.warns(bb.RankWarning, match="taken as corners"):
        assert size(0.05) == size(1)


def sector(radii, angles, squeeze=1.0):
    polar = bb.rectangle(radii, angles)
    r, t = polar.points.T
    return polar.moved(np.c_[r * np.cos(t), squeeze * r * np.sin(t)])


@pytest.mark.parametrize("squeeze", [1, 0.5])
@pytest.mark.parametrize("radii", [[1, 2], [1, 1.5, 2]])
@pytest.mark.parametrize("angles", [np.linspace(0, pi / 2, 7), pi / 2 * np.linspace(0, 1, 25) ** 2])
def test_a_union_of_predicates_selects_the_union(radii, angles, squeeze):
    mesh = sector(radii, angles, squeeze)
    sides = {
        "left": lambda x, y: np.isclose(np.hypot(x, y / squeeze), 1),
        "right": lambda x, y: np.isclose(np.hypot(x, y / squeeze), 2),
        "bottom": lambda x, y: np.isclose(y, 0),
        "top": lambda x, y: np.isclose(x, 0),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for names in ["right"], ["right", "bottom"], ["left", "right"], ["left", "top", "bottom"]:
            found = mesh.select_edges(
                lambda x, y, n=names: np.any([sides[s](x, y) for s in n], axis=0)
            )
            assert found.tolist() == mesh.select_edges(names).tolist()


def test_gaps_between_selected_edges_stay_out():
    strip = bb.rectangle(np.linspace(0, 1, 5), [0, 0.1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(strip.select_edges(lambda x, y: (y == 0) | (y == 0.1))) == 8
        assert len(strip.select_edges(lambda x, y: (y == 0) & ((x <= 0.25) | (x >= 0.5)))) == 3
    with pytest.warns(UserWarning, match="both ends of 1 boundary edges"):
        assert len(strip.select_edges(lambda x, y: (y == 0) | ((x == 1) & (y == 0.1)))) == 4


def test_indices_masks_and_pairs_select_too():
    mesh = halves(4)
    left, west = mesh.select_edges("left"), mesh.select_triangles("west")
    for given in left, mesh.boundaries["left"], np.isin(np.arange(mesh.n_edges), left):
        assert mesh.select_edges(given).tolist() == left.tolist()
    assert mesh.refined(west).n_triangles == mesh.refined("west").n_triangles
    with pytest.raises(bb.MeshError, match="triangles or tags"):
        mesh.named(regions={2: west, 3: west}).select_triangles(np.array([2, 3]))


@pytest.mark.parametrize("seed", range(3))
def test_two_values_on_a_line_need_a_side(seed):
    square = bb.unit_square(4)
    line = square.edges[(square.points[square.edges, 0] == 0.5).all(axis=1)]
    mesh = shuffled(square.named(boundaries={"mid": line}), seed)
    mesh = mesh.named(regions={"west": lambda x, y: x < 0.5, "east": lambda x, y: x > 0.5})
    V, jump = bb.H1(mesh, 2), {"west": 1, "east": 3}
    u, one = V.interpolate(lambda x, y: abs(x - 0.5) + y), V.interpolate(1)
    two_valued = [
        lambda **side: bb.grad(u).integral(boundary="mid", **side)[0] + 2,
        lambda **side: bb.load(bb.grad(V), (1, 0), boundary="mid", **side)(u) + 2,
        lambda **side: bb.form(bb.grad(V), V, (1, 0), boundary="mid", **side)(u, one) + 2,
        lambda **side: bb.mass(V, jump, boundary="mid", **side)(one, one),
        lambda **side: bb.load(V, bb.project(bb.L2(mesh, 0), jump), boundary="mid", **side)(one),
    ]
    for integral in two_valued:
        close([integral(region="west"), integral(region="east")], [1, 3])
        for side in {}, {"region": ["west", "east"]}:
            with pytest.raises(ValueError, match="two values.*region="):
                integral(**side)
    with pytest.raises(ValueError, match="two values"):
        V.constraints(bb.Dirichlet(jump, "mid"))
    # Along the line the derivative has one value.
    close([bb.load(bb.grad(V), (0, 1), boundary="mid")(u), 2 * u.integral(boundary="mid")], [1, 1])
    close(V.interpolate(jump)(0.5, [0.25, 0.3]), [2, 2])


def test_at_a_corner_the_later_condition_wins():
    mesh, lid, walls = bb.unit_square(4), bb.Dirichlet(1, "top"), bb.Dirichlet(0, ["left", "right"])
    for V in bb.H1(mesh, 1), bb.H1(mesh, 3), bb.H1(mesh, 5, smoothness=1):
        for method in "auto", "saddle", "augmented":
            for bc, corner in ([lid, walls], 0), ([walls, lid], 1):
                u = bb.solve(bb.stiffness(V), 0, bc, method=method)
                close(u([0, 1, 0.5, 0], [1, 1, 1, 0.5]), [corner, corner, 1, 0], 1e-9)
    # The lid-driven cavity by its stream function, whose least value is about -0.100.
    S = bb.H1(bb.unit_square(12), 5, smoothness=1)
    bc = [bb.Clamped(0, 1, "top"), bb.Clamped(on=["left", "right", "bottom"])]
    assert bb.solve(bb.mass(bb.hess(S)), 0, bc)(0.5, 0.765) == pytest.approx(-0.1, abs=2e-3)


def test_conditions_that_meet_across_a_periodic_seam():
    V = bb.H1(bb.unit_square(4), 2)
    halves = [
        bb.Dirichlet(1, lambda x, y: (y == 1) & (x < 0.5)),
        bb.Dirichlet(2, lambda x, y: (y == 1) & (x > 0.5)),
    ]
    u = bb.solve(bb.stiffness(V), 0, [*halves, bb.Periodic("left", "right")])
    close(u([0, 0.25, 0.5, 1], 1), [2, 1, 2, 2])


class SmoothInY(bb.H1):
    def row_orders(self):
        return range(1, 2)

    def smooth_components(self, order, tangents, normals):
        kept = np.eye(2)[order:]
        return np.broadcast_to(kept, (len(tangents), *kept.shape))


def test_spaces_are_equal_if_their_basis_and_rows_are():
    mesh = jiggled(2)
    V = bb.H1(mesh, 5, components=2)
    makers = [
        lambda: bb.H1(mesh, 5, components=2),
        lambda: bb.H1(mesh, 5, components=2, smoothness=1),
        lambda: SmoothInY(mesh, 5, components=2),
        lambda: bb.VectorSpline(mesh, 5, tangential=1, normal=0),
        lambda: bb.VectorSpline(mesh, 5, tangential=0, normal=1),
        lambda: bb.L2(mesh, 5, components=2),
        lambda: V.constrained(bb.load(V, (1, 0))),
        lambda: V.constrained(bb.load(V, (0, 1))),
    ]
    for i, first in enumerate(makers):
        assert (bb.mass(first()) + bb.mass(first())).test == first()
        for second in makers[:i]:
            with pytest.raises(ValueError, match="different spaces") as caught:
                bb.mass(first()) + bb.mass(second())
            assert str(caught.value).count(repr(first())) == 1
    copy = pickle.loads(pickle.dumps(V))
    assert copy == bb.H1(copy.mesh, 5, components=2) != V


def test_a_load_on_a_space_holds_on_its_constrained_subspace():
    V = bb.H1(jiggled(3), 3)
    u = bb.solve(bb.stiffness(V.constrained(bb.load(V, 1))), bb.load(V, lambda x, y: x - 0.5))
    assert u.error(lambda x, y: x * x / 4 - x**3 / 6 - 1 / 24) < 1e-12


@pytest.mark.parametrize("shape", ["slanted", "around a cylinder"])
def test_location_in_stretched_layers_takes_linear_memory(shape):
    def peak(rows):
        if shape == "slanted":
            mesh = transformed(
                bb.rectangle(np.linspace(0, 1, 11), np.linspace(0, 1, rows)), angle=0.7
            )
        else:
            mesh = sector(1 + np.geomspace(1e-6, 1, rows), np.linspace(0, 3, 11))
        weights = np.random.default_rng(0).dirichlet([3, 3, 3], mesh.n_triangles)
        points = np.einsum("ti,tid->td", weights, mesh.points[mesh.cells])
        tracemalloc.start()
        found = mesh.locate(np.vstack([points, -points - 3]))[0]
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found.tolist() == [*range(len(points)), *[-1] * len(points)]
        return size

    assert peak(1600) < 6 * peak(400)
