"""What users mean by rounded points: straight sides stay straight, and corners stay corners."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import jiggled, plate, transformed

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
