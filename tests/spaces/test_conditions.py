"""Conditions that meet, and which spaces count as equal."""

import pickle

import numpy as np
import pytest
from scipy.spatial import Delaunay

import bbgpu as bb
from helpers import close, jiggled, shuffled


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


def disc(n, rings=4):
    z = [
        np.exp(2j * np.pi * np.arange(n * k // rings) / (n * k // rings)) * k / rings
        for k in range(1, rings + 1)
    ]
    points = np.concatenate([[0], *z]).view(float).reshape(-1, 2)
    return bb.Mesh(points, Delaunay(points).simplices)


def bent_plate(V, bc):
    a = bb.mass(bb.hess(V), 0.7) + bb.mass(bb.laplace(V), 0.3)
    return bb.solve(a, bb.load(V, 1), bc)(0, 0)


@pytest.mark.filterwarnings("error")
def test_a_simple_support_on_a_polygon_is_warned_of():
    for mesh, on in (disc(32), None), (disc(12, 2).refined(), lambda x, y: y > -0.3):
        with pytest.warns(UserWarning, match="hold only its vertices"):
            bent_plate(bb.H1(mesh, 5, smoothness=1), bb.Dirichlet(on=on))
    V = bb.H1(disc(32), 5, smoothness=1)
    remedy = V.constrained(V.point_values(*V.mesh.points[-32:].T))
    close(bent_plate(remedy, None), 5.3 / 1.3 / 64, 0.02)  # Timoshenko's
    close(bent_plate(V, [bb.Dirichlet(), bb.Clamped()]), 1 / 64, 0.04)  # the polygon is smaller
    bent_plate(bb.H1(disc(8, 1), 5, smoothness=1), bb.Dirichlet())  # true corners
