"""Batches of fields, held to one sample at a time and to exact solutions."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu.sweeps.fields.solver import BatchSolver
from helpers import FAMILIES, close, halves, jiggled

MESH = jiggled(4).named(regions={"west": lambda x, y: x < 0.5, "east": lambda x, y: x >= 0.5})
N = 5
RANDOM = np.random.default_rng(0)
KAPPA = RANDOM.uniform(1, 2, (N, MESH.n_triangles))
LEVELS = np.linspace(1, 3, N)
X, Y = RANDOM.uniform(0.1, 0.9, (2, 6))
ENDS = bb.Dirichlet(on=["left", "right"])


@pytest.fixture
def together(monkeypatch):
    """Fails if a sample that has a solution is solved alone."""
    solve_alone = BatchSolver._solve_alone

    def refused(*arguments):
        solve_alone(*arguments)
        pytest.fail("a sample was solved alone")

    monkeypatch.setattr(BatchSolver, "_solve_alone", refused)


def agree(job, *arrays, rtol=1e-9):
    """Run a job on batches, and on each sample alone."""
    found = job(*map(bb.batch, arrays))
    for i in 0, len(arrays[0]) - 1:
        for ours, alone in zip(found, job(*(x[i] for x in arrays)), strict=True):
            close(bb.to_numpy(ours)[i], alone, rtol)


def numbers(u):
    """Every kind of array that comes from a field."""
    square = (u * u.conj()).real.sum()
    values = [u(X, Y), u(0.3, 0.4), u.integral(), u.norm(), u.per_triangle(), u.at_vertices()]
    return [*values, u.coefficients, square(X, Y), square.integral(boundary="top", region="west")]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("loss", [0, 0.3j])
def test_solve_in_every_space(path, together, family, loss):
    V = FAMILIES[family](MESH, 2)
    source = (lambda x, y: (1 + y, x * x)) if V.shape else (lambda x, y: 1 + x * y)

    def job(kappa, level):
        a = bb.stiffness(V, kappa) + (level + loss) * bb.mass(V)
        f = bb.load(V, source)
        u = bb.solve(a, f, bb.Dirichlet(on="left"))
        return [*numbers(u), f(u), a(u, u), bb.mass(V)(u, u), a.per_triangle(u, u)]

    agree(job, KAPPA, LEVELS)


def test_steps_in_time_and_newton(xp, together):
    V = bb.H1(MESH, 2)
    M, f = bb.mass(V), bb.load(V, 1)

    def job(kappa, level):
        K = bb.stiffness(V, kappa)
        step = bb.factorize(M + 0.01 * K, bb.Dirichlet(level, "left"))
        u = V.interpolate(0)
        for _ in range(3):
            u = step(M(u) - 0.001 * K(u) + 0.01 * f + bb.load(V, np.sin(u)) * 0.01)
        for _ in range(2):
            k = kappa * (1 + u**2)
            tangent = bb.stiffness(V, k) + bb.form(V, bb.grad(V), 2 * kappa * u * bb.grad(u))
            u = u + level / 3 * bb.solve(tangent, f - bb.load(bb.grad(V), k * bb.grad(u)), ENDS)
        return [*numbers(u), step.T(M(u))(X, Y), bb.grad(u)[0](X, Y), u.error(level * u)]

    agree(job, KAPPA, LEVELS + 0.5)


@pytest.mark.parametrize("n", [3, 16])
def test_kernels_take_any_number_of_samples(monkeypatch, together, n):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    V = bb.H1(MESH, 1)
    M, drift = bb.mass(V), bb.form(bb.grad(V), V, (1, 2))

    def job(kappa):
        a = bb.stiffness(V, kappa) + drift
        step = bb.factorize(M + a, ENDS)
        u = step(bb.load(V, 1))
        u = step(M(u) + 1j * a(u))
        return [u(X, Y), step.T(M(u))(X, Y), bb.solve(bb.mass(V, 1 + u * u), M(u))(X, Y)]

    agree(job, RANDOM.uniform(1, 2, (n, MESH.n_triangles)))


def test_a_mixed_problem(path, together):
    S, Q = bb.HDiv(MESH, 1), bb.L2(MESH, 0)
    b = bb.form(bb.div(S), Q)

    def job(kappa):
        flux, p = bb.solve([[bb.mass(S, 1 / kappa), b.T], [b, None]], [None, bb.load(Q, 1)])
        return [flux(X, Y), p(X, Y), flux.integral(boundary="left"), b(flux, p)]

    agree(job, KAPPA)


def test_one_matrix_with_batches_of_loads_and_boundary_values(xp, together):
    V = bb.H1(MESH, 2)
    factors = bb.factorize(bb.stiffness(V), ENDS)

    def job(values, level):
        w = V.from_vertices(values)
        u = factors(bb.load(V, np.exp(w)), bb.Dirichlet(level * w, ["left", "right"]))
        smooth = bb.project(bb.H1(MESH, 3), {"west": u * u, "east": level})
        return [u(X, Y), smooth(X, Y), V.interpolate(u * level + 1)(X, Y)]

    agree(job, RANDOM.random((N, MESH.n_vertices)), LEVELS)


@pytest.mark.parametrize("method", ["auto", "cg", "saddle"])
def test_smooth_spaces_phases_and_other_methods(method):
    plate, V = bb.H1(bb.unit_square(2), 5, smoothness=1), bb.H1(MESH, 2)

    def job(level):
        w = bb.solve(level * bb.mass(bb.hess(plate)), bb.load(plate, 1), bb.Clamped())
        bc = bb.Periodic("left", "right", level)
        u = bb.solve(bb.stiffness(V) + bb.mass(V), bb.load(V, 1), bc, method=method)
        return [w(X, Y), u(X, Y)]

    agree(job, LEVELS, rtol=1e-6)


@pytest.mark.parametrize("curved", [False, True])
def test_batches_of_meshes(path, together, curved):
    base = jiggled(6)
    if curved:
        base = base.mapped(lambda x, y: (x + 0.1 * y * y, y), lambda x, y: ((1, 0.2 * y), (0, 1)))
    points = base.points * np.c_[LEVELS, LEVELS**0.5][:, None]
    meshes = base.moved(bb.batch(points))

    def job(mesh):
        V = bb.H1(mesh, 2)
        W = V.constrained(bb.load(V, 1), 0.5)
        source = bb.load(V, 1, at=(0.4, 0.5)) + bb.load(V, lambda x, y: x)
        u = bb.solve(bb.stiffness(W), source)
        step = bb.factorize(bb.mass(V, 1 + u * u) + bb.stiffness(V), bb.Dirichlet(1, "left"))
        v = step(bb.mass(V)(V.interpolate(lambda x, y: y)))
        flow = bb.dot(bb.grad(v), bb.normal(mesh)).integral(boundary="right")
        return [u(X + 0.1, Y), u.integral(), source(u), v.norm(), v.at_vertices(), flow]

    found = job(meshes)
    close(found[1], np.full(N, 0.5))
    for i in 0, N - 1:
        for ours, alone in zip(found, job(meshes[i]), strict=True):
            close(ours[i], alone, 1e-9)


def test_a_failed_sample_harms_no_other(path):
    V = bb.H1(MESH, 2)
    M, kappa = bb.mass(V), np.outer([1, np.nan, 0, 2, 4], np.ones(MESH.n_triangles))
    with pytest.warns(UserWarning, match="2 of 5 samples failed") as caught:
        step = bb.factorize(bb.stiffness(V, bb.batch(kappa)), ENDS)
        u = step(bb.load(V, 8))
        v = step(M(u) + bb.load(V, u * u))
    assert len(caught) == 1 and v.report.ok.tolist() == u.report.ok.tolist() == [1, 0, 0, 1, 1]
    assert np.allclose(u(0.5, 0.5), [1, np.nan, np.nan, 0.5, 0.25], equal_nan=True)
    with pytest.warns(UserWarning, match="left out"):
        close(u.samples.mean()(0.5, 0.5), 1.75 / 3)
    with pytest.raises(bb.SolveError, match="no sample"):
        bb.solve(LEVELS * bb.stiffness(V), bb.load(V, 1))


def test_a_sample_that_needs_pivoting_is_solved_alone(monkeypatch):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    V = bb.H1(bb.unit_square(4), 3)
    K, M, f = bb.stiffness(V), bb.mass(V), bb.load(V, 1)
    squares = np.array(
        [3, K.blocks[0, -1, -1] / M.blocks[0, -1, -1]]
    )  # an interior's pivot is zero
    u = bb.factorize(K - squares * M, ENDS)(f)
    assert u.report.ok.all() and "pivoting" in u.report.fallbacks[-1]
    close(f(u)[1], f(bb.solve(K - squares[1] * M, f, ENDS)), 1e-8)


def test_samples_mean_and_variance(xp):
    V = bb.HCurl(MESH, 1)
    coefficients = RANDOM.normal(size=(N, MESH.n_triangles, 6)) * (1 + 2j)
    u = bb.Field(V, bb.batch(coefficients))
    values = bb.to_numpy(u(X, Y))
    assert u.batch == len(u.samples) == N and u[0].batch == N and u.samples[1].batch is None
    close(u.coefficients, coefficients)
    close(u.samples[[3, 0]](X, Y), values[[3, 0]])
    close((u * u).samples[-1](X, Y), values[-1] ** 2)
    assert isinstance(u.samples.mean(), bb.Field)
    close(u.samples.mean()(X, Y), values.mean(axis=0))
    close(u.samples.var()(X, Y), values.var(axis=0))
    close((u[0] ** 2).samples.mean().integral(), (u[0] ** 2).integral().mean())
    close(pickle.loads(pickle.dumps(u))(X, Y), values)


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("degree", [1, 3])
def test_values_at_vertices_go_in_and_out(xp, degree, components):
    V = bb.H1(MESH, degree, components=components)
    values = RANDOM.random((N, *V.shape, MESH.n_vertices))
    close(V.from_vertices(bb.batch(values)).at_vertices(), values)
    close(V.from_vertices(values[0]).at_vertices(), values[0])


def test_a_batch_is_carried_to_a_finer_mesh():
    u = bb.H1(MESH, 1).from_vertices(bb.batch(RANDOM.random((N, MESH.n_vertices))))
    close(bb.H1(MESH.refined(), 2).interpolate(u * u)(X, Y), u(X, Y) ** 2)


def test_changed_coefficients_count():
    V = bb.H1(MESH, 1)
    M, u = bb.mass(V), V.interpolate(bb.batch(LEVELS))
    before = M(u)
    u.coefficients[1] = 0
    close(M(u)(V.interpolate(1)), LEVELS * [1, 0, 1, 1, 1])
    close(before[1].blocks.sum(), LEVELS[1])


def test_a_batch_too_large_names_map_samples():
    V = bb.H1(bb.unit_square(32), 2)
    a = bb.stiffness(V, bb.batch(np.broadcast_to(1.0, (10**7, V.mesh.n_triangles))))
    for run in bb.factorize, lambda a, bc: bb.solve(a, bb.load(V, 1), bc):
        with pytest.raises(bb.SolveError, match="map_samples"):
            run(a, ENDS)


def test_pictures_and_files(tmp_path):
    u = bb.H1(MESH, 1).interpolate(bb.batch(LEVELS))
    assert bb.plot(u.samples[1]) and bb.plot(u.samples.var())
    with pytest.raises(ValueError, match="samples"):
        bb.plot(u)
    bb.write_series(tmp_path / "u.pvd", u)
    bb.write_vtu(tmp_path / "all.vtu", u)
    assert len(list(tmp_path.glob("u_*.vtu"))) == N and "u_4" in (tmp_path / "all.vtu").read_text()


FORMULAS = [
    lambda p, k, T: 2.25 + p * T,
    lambda p, k, T: (1 + p * T) ** 2 / p,
    lambda p, k, T: np.exp(k - 1) * p + (lambda x, y: x),
    lambda p, k, T: k * T * T + p * KAPPA[0],
    lambda p, k, T: np.sqrt(p + T),
    lambda p, k, T: np.where(k > 1.5, p, 1) * (1 + T),
    lambda p, k, T: p * np.array([[2, 1], [1, 3]]) + np.eye(2) * (k * T),
    lambda p, k, T: {"west": p * T + 1, "east": p * p},
]


@given(st.sampled_from(FORMULAS), st.booleans())
def test_arithmetic_on_batches(formula, is_late):
    V = bb.H1(MESH, 2)
    T, f = V.interpolate(lambda x, y: 1 + x * y), bb.load(V, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bbgpu.forms.integrals.MOST_STACKED", 0 if is_late else 1 << 30)
        a = bb.stiffness(V, formula(bb.batch(LEVELS), bb.batch(KAPPA), T), order=8)
    swept = bb.sweep(a, f, ENDS, outputs={"f": f}).outputs["f"]
    for i in 0, 3:
        one = V.interpolate(1)
        alone = bb.stiffness(V, formula(LEVELS[i] * one, KAPPA[i] * one, T), order=8)
        close(swept[i], f(bb.solve(alone, f, ENDS)))
        close(a[[4, i]][1].blocks, alone.blocks)


def test_a_batch_of_a_few_fixed_terms_still_reduces():
    V = bb.H1(halves(10), 2)
    T, f = V.interpolate(lambda x, y: x * y), bb.load(V, 1)
    powers = bb.batch(np.linspace(0, 1, 300))
    for coefficient in 2.25 + powers * T, (1.5 + powers * T * T) ** 2:
        a = bb.stiffness(V, coefficient)
        assert a.is_affine
        assert (bb.sweep(a, f, ENDS, outputs={"f": f}).methods == "reduced").sum() > 250


def test_numbers_from_arithmetic():
    t, modes = bb.batch(LEVELS), RANDOM.random((3, 7))
    close(np.asarray(-np.log(t) / 2 + t**2), LEVELS**2 - np.log(LEVELS) / 2)
    close(np.asarray(bb.batch(KAPPA[:, :3]) @ modes), KAPPA[:, :3] @ modes)
    close(MESH.moved(MESH.points + t * MESH.points)[2].area, 9.0)
    with pytest.raises(ValueError, match="different lengths"):
        t + bb.batch([1, 2])


@pytest.mark.parametrize("profile", [lambda p, T: 2.25 + p * T, lambda p, T: 1.25 + np.exp(p * T)])
def test_a_heater_as_a_permittivity(profile):
    mesh = bb.rectangle(np.linspace(0, 2, 5), [0, 0.8])
    T, powers = bb.H1(mesh, 2).interpolate(lambda x, y: x * (2 - x)), np.array([0, 1e-4, 2e-4])
    modes = bb.waveguide_modes(mesh, profile(bb.batch(powers), T), 1.0, degree=4)
    close(modes.n_eff[:, 0] ** 2, 2.25 - 1 / 16 + (2 / 3 + 2 / np.pi**2) * powers, 1e-7)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_source_that_moves(xp, monkeypatch, is_late):
    monkeypatch.setattr("bbgpu.forms.integrals.MOST_STACKED", 0 if is_late else 1 << 30)
    V, W = bb.H1(MESH, 2), bb.HCurl(MESH, 1)
    factors, w = bb.factorize(bb.stiffness(V), ENDS), W.interpolate(lambda x, y: (y, x))

    def job(x, pair, level):
        one = factors(bb.load(V, level, at=(x, 0.5)))
        two = factors(bb.load(V, lambda x, y: x + y, at=(x, pair)))
        return [one(X, Y), two(X, Y), bb.load(W, (1, level), at=(0.3, x))(w)]

    agree(job, np.linspace(0.25, 0.75, N), RANDOM.random((N, 2)), LEVELS)
    with pytest.warns(UserWarning, match="2 of 3"):
        u = factors(bb.load(V, 1, at=(bb.batch([2, 0.5, np.nan]), 0.5)))
    assert u.report.ok.tolist() == [False, True, False]


def test_a_batch_is_a_coefficient_on_an_unrelated_mesh(xp):
    V, W = bb.H1(MESH, 1), bb.H1(bb.unit_square(3), 2)

    def job(values):
        u = V.from_vertices(values)
        w = bb.project(W, u)
        top = bb.load(bb.grad(W), bb.grad(u), boundary="top")
        return [w(X, Y), top(w), W.interpolate(u * u)(X, Y)]

    agree(job, RANDOM.random((N, MESH.n_vertices)))


def test_what_takes_no_batch_says_so():
    with pytest.raises(ValueError, match="samples"):
        bb.hodge(bb.HCurl(MESH, 1).interpolate((bb.batch(LEVELS), 1)))
    with pytest.raises(ValueError, match="samples"):
        bb.adapt(lambda m, d: bb.H1(m, d).interpolate(bb.batch(LEVELS)), MESH, 1, tol=0.1)
    with pytest.raises(ValueError, match=r"batch\(values\)"):
        bb.H1(MESH, 1).interpolate(1) * LEVELS
