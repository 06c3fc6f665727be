"""Spaces and their fields."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import close, jiggled, random_mesh


def test_dimensions_of_edge_spaces():
    mesh = random_mesh(0)
    for family in bb.HCurl, bb.HDiv:
        for d in range(1, 5):
            assert family(mesh, d).dim == (d + 1) * mesh.n_edges + (d * d - 1) * mesh.n_triangles
            assert (
                family(mesh, d - 1, trimmed=True).dim
                == d * mesh.n_edges + d * (d - 1) * mesh.n_triangles
            )


def test_smooth_functions_have_continuous_second_derivatives():
    V = bb.H1(jiggled(2), 9, smoothness=2)
    second = bb.hess(bb.Field(V, V.null_space() @ np.random.default_rng(0).random(V.dim)))
    ends = V.mesh.points[V.mesh.edges[:8]]
    x, y = (0.3 * ends[:, 0] + 0.7 * ends[:, 1]).T
    close(second(x + 1e-9, y + 3e-9), second(x - 1e-9, y - 3e-9), 1e-6)


def test_c_holds_no_geometry():
    flat = bb.unit_square(2)
    bent = flat.mapped(lambda x, y: (x, y, x * y), lambda x, y: ((1, 0), (0, 1), (y, x)))
    close(bb.HDiv(bent, 2).constraints()[0], bb.HDiv(flat, 2).constraints()[0], 0)


def test_fields(xp):
    def f(x, y):
        return x * y + 1j, x * x - y

    mesh = jiggled(3)
    for V in (
        bb.HCurl(mesh, 2),
        bb.HDiv(mesh, 2, trimmed=True),
        bb.H1(mesh, 3, components=2),
        bb.L2(mesh, 2, components=2),
    ):
        u = V.interpolate(f)
        assert u.error(f) < 1e-13 and (u - bb.project(V, f)).norm() < 1e-12
        close(u([[0.3]], [0.4, 1.0]), [[[0.12 + 1j, 0.3 + 1j]], [[-0.31, -0.91]]])
        close(u.integral(), [0.25 + 1j, -1 / 6])
        assert bb.curl(u).error(lambda x, y: x) + bb.div(u).error(lambda x, y: y - 1) < 1e-12
        close(bb.to_numpy(u.cartesian())[:, 0], np.transpose(f(*mesh.points[mesh.cells[:, 0]].T)))
        assert (2 * u.conj().imag).error((-2, 0)) < 1e-13
    with pytest.raises(ValueError, match=r"outside the mesh, such as \[2.0, 0.5\]"):
        u(2.0, 0.5)
    assert np.isnan(bb.to_numpy(u([2.0, 1.0], 0.5, outside=np.nan))).tolist() == [[True, False]] * 2
