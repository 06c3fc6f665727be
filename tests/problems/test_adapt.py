"""Meshes that follow the error."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import close, reference

POINTS = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]


def l_shape(size=1.0):
    return bb.Mesh(size * np.array(POINTS), [(0, i, i + 1) for i in range(1, 7)])


def corner(x, y):
    return np.hypot(x, y) ** (2 / 3) * np.sin(
        2 / 3 * np.mod(np.arctan2(y, x) + 0.1, 2 * np.pi) - 0.2 / 3
    )


def harmonic(mesh, degree):
    return bb.solve(bb.stiffness(bb.H1(mesh, degree)), 0, bb.Dirichlet(corner))


@pytest.mark.parametrize(("degree", "tol"), [(1, 2e-4), (2, 2e-6), (3, 1e-7)])
def test_the_optimal_rate_on_the_l_shape(degree, tol):
    errors = []

    def run(mesh, d):
        u = harmonic(mesh, d)
        errors.extend([(u.space.dim, u.error(corner))] * (d == degree))
        return u

    u = bb.adapt(run, l_shape(), degree, tol=tol)
    rate = -np.polyfit(*np.log(errors[-6:]).T, 1)[0]
    assert rate > 0.9 * (degree + 1) / 2  # uniform meshes give 2 / 3
    assert u.error(corner) < tol * u.norm() and u.steps[-1].error <= tol < u.steps[-2].error
    assert u.steps[-1].n_triangles == u.mesh.n_triangles and len(u.steps) == len(errors)


def test_eigenvalues_in_any_units(best_backend):
    def run(mesh, degree):
        V = bb.H1(mesh, degree)
        return bb.eigs(bb.stiffness(V), bb.mass(V), 3, bb.Dirichlet())

    modes, small = (bb.adapt(run, l_shape(size), 3, tol=1e-4) for size in (1, 1e-6))
    close(modes.values, np.array(reference("laplace_dirichlet_L")["values"][:3]), 1e-4)
    close(small.values * 1e-12, modes.values, 1e-5)
    assert len(small.steps) == len(modes.steps)


def test_a_mixed_problem():
    def run(mesh, degree):
        S, Q = bb.HDiv(mesh, degree, trimmed=True), bb.L2(mesh, degree)
        b = bb.form(bb.div(S), Q)
        return bb.solve([[bb.mass(S), b.T], [b, None]], [bb.load(S, corner, boundary=True), None])

    flux, u = result = bb.adapt(run, l_shape(), 2, tol=1e-3)
    assert u.error(corner) < 1e-4 and result.steps[-1].error < 1e-3
    assert flux.mesh.areas.min() < 1e-3 * flux.mesh.areas.max()


def test_a_curved_surface():
    def peak(x, y, z):
        return np.exp(20 * (z - 1))

    def run(mesh, degree):
        V = bb.H1(mesh, degree)
        f = bb.load(V, lambda x, y, z: (1 + 40 * z - 400 * (1 - z * z)) * peak(x, y, z))
        return bb.solve(bb.stiffness(V) + bb.mass(V), f)

    u = bb.adapt(run, bb.sphere(2), 3, tol=1e-4)
    assert u.error(peak) < 1e-4 * u.norm() and np.isclose(u.mesh.area, 4 * np.pi)


def test_a_waveguide():
    mesh = bb.rectangle(np.linspace(0, 2, 3), np.linspace(0, 1, 2))
    modes = bb.adapt(lambda m, d: bb.waveguide_modes(m, 1, 1.5, 1, degree=d), mesh, 2, tol=1e-7)
    close(modes.n_eff, np.sqrt([1 - (1.5 / 4) ** 2]), 1e-7)


def test_periodic_sides_stay_alike():
    def bump(x, y):
        return np.exp(6 * np.cos(2 * np.pi * (x - 0.1)) + 6 * np.cos(2 * np.pi * (y - 0.8)))

    def run(mesh, degree):
        bc = [bb.Periodic("left", "right"), bb.Periodic("bottom", "top")]
        return bb.project(bb.H1(mesh, degree), bump, bc)

    u = bb.adapt(run, bb.unit_square(3), 3, tol=1e-4)
    assert u.error(bump) < 1e-4 * u.norm() and u.mesh.areas.max() > 10 * u.mesh.areas.min()


def test_a_mesh_without_unknowns_is_no_answer():
    def run(mesh, degree):
        V = bb.H1(mesh, degree)
        return bb.solve(bb.stiffness(V), bb.load(V, 1), bb.Dirichlet())

    triangle = bb.Mesh([(0, 0), (1, 0), (0.5, 0.75**0.5)], [(0, 1, 2)])
    close(bb.adapt(run, triangle, 1, tol=1e-2).integral(), 3**0.5 / 320, 1e-2)  # Saint-Venant's


def test_it_warns_at_its_limit():
    with pytest.warns(UserWarning, match="limit of size"):
        u = bb.adapt(harmonic, l_shape(), 1, tol=1e-9, max_triangles=100)
    assert 40 < u.mesh.n_triangles <= 100 and u.steps[-1].error > 1e-9


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="run must return"):
        bb.adapt(lambda mesh, degree: 1.0, l_shape(), 1, tol=1e-3)
    with pytest.raises(ValueError, match="mesh that it is given"):
        bb.adapt(lambda mesh, degree: harmonic(fixed, degree), fixed := l_shape(), 1, tol=1e-6)
    with pytest.raises(ValueError, match="degree that it is given"):
        bb.adapt(lambda mesh, degree: harmonic(mesh, 2), l_shape(), 1, tol=1e-6)
    with pytest.raises(ValueError, match="tol"):
        bb.adapt(harmonic, l_shape(), 1, tol=0)


def poisson(mesh, degree, f, bc=0, **where):
    V = bb.H1(mesh, degree)
    return bb.solve(bb.stiffness(V), bb.load(V, f, **where), bb.Dirichlet(bc))


@pytest.mark.parametrize("size", [1, 1e-20])
def test_an_exact_unknown_does_not_hide_a_bad_one(size):
    def wave(x, y):
        return size * np.sin(6 * np.pi * x) * np.sin(4 * np.pi * y)

    def run(mesh, degree):
        rough = poisson(mesh, degree, lambda x, y: 52 * np.pi**2 * wave(x, y))
        return rough, poisson(mesh, degree, 0, lambda x, y: x - y)

    assert bb.adapt(run, bb.unit_square(3), 2, tol=2e-2)[0].error(wave) < 2e-2 * size / 2


def test_an_unknown_that_is_rounding_is_left_out():
    def run(mesh, degree):  # Couette flow, which has no pressure
        V, Q = bb.H1(mesh, degree, components=2), bb.H1(mesh, degree - 1)
        Q = Q.constrained(bb.load(Q, 1))
        b = bb.form(bb.div(V), Q)
        walls = bb.Dirichlet(lambda x, y: (y, 0))
        return bb.solve([[bb.stiffness(V), b.T], [b, None]], None, [walls, None])

    assert len(bb.adapt(run, bb.unit_square(3), 2, tol=1e-6).steps) == 1


def test_a_point_source_converges():
    at = (0.37, 0.61)
    u = bb.adapt(lambda m, d: poisson(m, d, 1, at=at), bb.unit_square(2), 2, tol=2e-4)
    assert u.steps[-1].error <= 2e-4
    close(u.integral(), poisson(bb.unit_square(8), 6, 1)(*at), 1e-4)  # by reciprocity


@pytest.mark.parametrize("error", [bb.SolveError, bb.MeshError, MemoryError])
def test_the_best_result_survives_a_failure(error):
    def run(mesh, degree):
        if mesh.n_triangles > 60:
            raise error("no more")
        return harmonic(mesh, degree)

    with pytest.warns(UserWarning, match="no more"):
        u = bb.adapt(run, l_shape(), 1, tol=1e-9)
    assert 20 < u.mesh.n_triangles == u.steps[-1].n_triangles <= 60
