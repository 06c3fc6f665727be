import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy import cos, pi, sin

import bbgpu as bb
from helpers import (
    FAMILIES,
    close,
    graded,
    jiggled,
    plate,
    random_mesh,
    reference,
    shuffled,
    transformed,
)

REALIZATIONS = ["saddle", "nullspace", "augmented", "interface"]


def problems(mesh):
    V, W, S = bb.H1(mesh, 3), bb.HCurl(mesh, 3), bb.H1(mesh, 5, smoothness=1)
    return {
        "H1": (
            bb.stiffness(V) + bb.form(bb.grad(V), V, (1, 2)),
            bb.load(V, 1),
            bb.Dirichlet(lambda x, y: x * y, "left"),
        ),
        "HCurl": (
            bb.stiffness(W) - (3 + 1j) * bb.mass(W),
            bb.load(W, lambda x, y: (y, x * x)),
            bb.Dirichlet((1, 2)),
        ),
        "C1": (
            bb.mass(bb.hess(S)),
            bb.load(S, 100),
            bb.Clamped(lambda x, y: x * y, lambda x, y: (y, x)),
        ),
    }


@pytest.mark.parametrize("name", ["H1", "HCurl", "C1"])
def test_realizations_agree(xp, name):
    problem = problems(jiggled(3))[name]
    expected = bb.solve(*problem)
    for method in REALIZATIONS:
        u = bb.solve(*problem, method=method)
        close(u.coefficients, expected.coefficients, 1e-9)
        assert (
            u.report.method == method
            and u.report.residual < 1e-9
            and u.report.constraint_residual < 1e-12
        )


@pytest.mark.parametrize("name", ["H1", "HCurl"])
def test_large_enough_for_fronts(host_solver, monkeypatch, name):
    monkeypatch.setenv("BBGPU_KERNELS", "always")
    for mesh in random_mesh(0, 20), graded(bb.unit_square(18), [0, 0], 12):
        problem = problems(mesh.named(boundaries={"left": lambda x, y: x == 0}))[name]
        u = bb.solve(*problem)
        assert u.report.solver in ("pardiso", "multifrontal")
        assert (u - bb.solve(*problem, method="nullspace")).norm() < 1e-9 * u.norm()


@given(st.integers(0, 999), st.sampled_from(sorted(FAMILIES)))
def test_polynomials_are_reproduced(seed, family):
    V = FAMILIES[family](random_mesh(seed), 2)
    a, b, c = np.random.default_rng(seed).normal(size=3)

    def exact(x, y):
        return (a * x + b * y, c * x + 1) if V.shape else a * x + b * y + c

    assert (
        bb.solve(bb.stiffness(V) + bb.mass(V), bb.load(V, exact), bb.Dirichlet(exact)).error(exact)
        < 1e-11
    )


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("family", [bb.HCurl, bb.HDiv])
def test_trimmed_rates(family, degree):
    def exact(x, y):
        return sin(x + 2 * y), cos(x - y)

    def slope(x, y):
        return (
            -sin(x - y) - 2 * cos(x + 2 * y) if family is bb.HCurl else cos(x + 2 * y) + sin(x - y)
        )

    derivative, errors = bb.curl if family is bb.HCurl else bb.div, []
    for n in 8, 16:
        V = family(bb.unit_square(n), degree, trimmed=True)
        u = bb.solve(
            bb.stiffness(V) + bb.mass(V),
            bb.load(V, exact) + bb.load(derivative(V), slope),
            bb.Dirichlet(exact),
        )
        errors.append([u.error(exact), derivative(u).error(slope)])
    assert np.log2(np.divide(*errors)) == pytest.approx([degree + 1] * 2, abs=0.05)


def test_robin_neumann_and_impedance():
    V = bb.H1(jiggled(4), 6)
    a = bb.stiffness(V) + bb.mass(V, 2, boundary="right")
    f = bb.load(V, lambda x, y: 3 * np.e * sin(y), boundary="right") + bb.load(
        V, lambda x, y: np.exp(x) * cos(1), boundary="top"
    )
    exact = lambda x, y: np.exp(x) * sin(y)  # noqa: E731
    assert bb.solve(a, f, bb.Dirichlet(exact, ["left", "bottom"])).error(exact) < 1e-9
    W, k = bb.HCurl(V.mesh, 6), 3.0
    a = bb.stiffness(W) - k * k * bb.mass(W) - 1j * k * bb.mass(W, boundary="right")
    u = bb.solve(a, 0, [bb.Dirichlet((0, 1), "left"), bb.Dirichlet(on=["top", "bottom"])])
    assert u.error(lambda x, y: (0, np.exp(1j * k * x))) < 1e-7


@pytest.mark.parametrize("method", ["auto", *REALIZATIONS, "cg"])
@pytest.mark.parametrize("n", [3, 24])
def test_singular_problems_raise(host_solver, method, n):
    V, W = bb.H1(jiggled(n), 2), bb.HCurl(jiggled(min(n, 6)), 2)
    for a, f, bc in (
        (bb.stiffness(V), bb.load(V, lambda x, y: x - 0.5), None),
        (bb.stiffness(W), 0, bb.Dirichlet()),
    ):
        with pytest.raises(bb.SolveError, match="singular"):
            bb.solve(a, f, bc, method=method)


@pytest.mark.parametrize("degree", [1, 5, 12, 20])
def test_singularity_is_found_at_every_degree(degree):
    V = bb.H1(jiggled(3), degree)
    with pytest.raises(bb.SolveError, match="Dirichlet condition"):
        bb.solve(bb.stiffness(V), bb.load(V, lambda x, y: x - 0.5))
    assert bb.solve(bb.stiffness(V), 0, bb.Dirichlet(lambda x, y: x)).error(lambda x, y: x) < 1e-9


def test_a_resonance_raises():
    V = bb.H1(jiggled(4), 2)
    K, M = bb.stiffness(V), bb.mass(V)
    with pytest.raises(bb.SolveError, match="resonance"):
        bb.solve(K - bb.eigs(K, M, 1, bb.Dirichlet()).values[0] * M, bb.load(V, 1), bb.Dirichlet())


@pytest.mark.parametrize("detuning", [0, 1e-13, 1e-9])
def test_a_singular_interior_block_is_not_a_singular_problem(xp, detuning):
    V = bb.H1(jiggled(3), 3)
    K, M = bb.stiffness(V), bb.mass(V)
    shift = (1 + detuning) * bb.to_numpy(K.blocks)[0, -1, -1] / bb.to_numpy(M.blocks)[0, -1, -1]
    problem = K - shift * M, bb.load(V, lambda x, y: x), bb.Dirichlet()
    close(bb.solve(*problem).coefficients, bb.solve(*problem, method="saddle").coefficients, 1e-9)


def test_spaces_with_nothing_free():
    triangle = bb.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    for degree in 1, 3:
        V = bb.H1(triangle, degree)
        for method in "auto", "cg", *REALIZATIONS:
            assert bb.solve(bb.stiffness(V), 0, bb.Dirichlet(2), method=method).error(2) < 1e-9


def test_plates_match_the_references():
    mesh = bb.unit_square(16)
    assert plate(mesh, bb.Clamped())(0.5, 0.5) == pytest.approx(
        reference("clamped_plate")["centre_deflection_unit_load"], rel=1e-7
    )
    assert plate(mesh, bb.Dirichlet())(0.5, 0.5) == pytest.approx(
        reference("simply_supported_plate")["centre_deflection_unit_load"], rel=1e-7
    )


@pytest.mark.parametrize("distance", [1e-3, 1e-5, 1e-7, 1e-9, 1e-10, 1e-11, 1e-13])
def test_a_plate_with_nearly_singular_vertices(distance):
    mesh = shuffled(jiggled(12, distance))
    for method in "auto", "augmented":
        assert plate(mesh, bb.Clamped(), method=method)(0.5, 0.5) == pytest.approx(
            0.001265319087, rel=2e-7
        )


@pytest.mark.parametrize(("r", "d"), [(1, 3), (1, 4), (2, 6)])
def test_smooth_spaces_without_a_local_basis(r, d):
    def exact(x, y):
        return sin(pi * x) * sin(pi * y)

    V = bb.H1(jiggled(12), d, smoothness=r)
    u = bb.solve(bb.stiffness(V), 2 * pi**2 * bb.load(V, exact), bb.Dirichlet())
    assert u.error(exact) < 30 * 6.0**-d / 12 and u.report.constraint_residual < 1e-9


def test_inconsistent_data_is_reported():
    mesh = bb.unit_square(4)
    V, S = bb.H1(mesh, 2), bb.H1(mesh, 5, smoothness=1)
    for space, bc in [
        (V, [bb.Dirichlet(1, "top"), bb.Dirichlet(0, ["left", "top"])]),
        (V, [bb.Dirichlet(lambda x, y: x, "top"), bb.Periodic("left", "right")]),
        (S, bb.Dirichlet(lambda x, y: abs(x - 0.5))),
        (S, bb.Clamped(lambda x, y: x, 0)),
        (V.constrained(V.point_values(0, 0), 1), bb.Dirichlet()),
    ]:
        for method in "auto", "saddle", "augmented":
            with pytest.raises(bb.SolveError, match="inconsistent"):
                bb.solve(bb.stiffness(space), 0, bc, method=method)


def test_data_that_is_only_roundoff_is_consistent():
    bc = [bb.Dirichlet(lambda x, y: sin(pi * x) * y, "right"), bb.Dirichlet(0, "top")]
    for V in bb.H1(jiggled(3), 2), bb.H1(jiggled(3), 5, smoothness=1):
        assert bb.solve(bb.stiffness(V), 0, bc).norm() < 1e-14


@pytest.mark.parametrize("method", ["auto", *REALIZATIONS])
def test_own_rows(xp, method):
    free = bb.H1(jiggled(5), 2)
    for V, offset in (
        (free.constrained(bb.load(free, 1), 2), 1.5),
        (free.constrained(free.point_values(0.3, 0.4), 1), 0.7),
    ):
        f = bb.load(V, 1, boundary="right") - bb.load(V, 1, boundary="left")
        assert V.dim == free.dim - 1
        assert (
            bb.solve(bb.stiffness(V), f, method=method).error(lambda x, y, c=offset: x + c) < 1e-10
        )


@pytest.mark.parametrize("method", ["auto", *REALIZATIONS])
@pytest.mark.parametrize("scale", [1, 2e-5, 1e5])
def test_mixed_poisson(method, scale):
    mesh = transformed(jiggled(3), scale)
    S, Q = bb.HDiv(mesh, 2, trimmed=True), bb.L2(mesh, 2)

    def exact(x, y):
        return (x * x + x * y) / scale**2

    b = bb.form(bb.div(S), Q)
    loads = [bb.load(S, exact, boundary=["left", "right", "top"]), bb.load(Q, 2 / scale**2)]
    wall = bb.Dirichlet(lambda x, y: -x / scale**2, "bottom")
    flux, u = bb.solve([[bb.mass(S), b.T], [b, None]], loads, [wall, None], method=method)
    assert u.error(exact) < 1e-10 * scale
    assert flux.error(lambda x, y: ((2 * x + y) / scale**2, x / scale**2)) < 1e-9


def test_stokes_is_divergence_free_and_ignores_gradient_forces(xp):
    _, V, P = bb.Complex.powell_sabin(jiggled(3), bb.Clamped()).spaces
    P = P.constrained(bb.load(P, 1))
    b = bb.form(bb.div(V), P)
    stirred, pressed = (
        bb.solve(
            [[bb.stiffness(V), b.T], [b, None]], [bb.load(V, force), None], [bb.Dirichlet(), None]
        )[0]
        for force in (lambda x, y: (0, x), lambda x, y: (1e3 * y, x + 1e3 * x))
    )
    assert bb.div(stirred).norm() < 1e-13 * bb.grad(stirred).norm()
    assert (stirred - pressed).norm() < 1e-9 * stirred.norm()


def test_condition_estimate():
    V = bb.H1(jiggled(3), 3)
    a = bb.stiffness(V) + bb.form(bb.grad(V), V, (5, 1))
    exact = np.linalg.cond(a.assemble(bb.Dirichlet()).toarray(), 1)
    assert (
        0.5 * exact
        < bb.solve(a, 0, bb.Dirichlet(), method="nullspace", condition=True).report.condition
        < 1.0001 * exact
    )


@pytest.mark.parametrize("degree", [2, 5, 8])
@pytest.mark.parametrize("family", [bb.H1, bb.HCurl, bb.HDiv])
@pytest.mark.parametrize("mesh", [bb.unit_square(8), bb.sphere(3)], ids=["square", "sphere"])
def test_cg_needs_few_iterations(mesh, family, degree):
    V = family(mesh, degree)
    a, f = bb.stiffness(V) + bb.mass(V), bb.load(V, lambda *x: x[::-1] if V.shape else x[0])
    u = bb.solve(a, f, bb.Dirichlet(), method="cg")
    Z = V.null_space(bb.Dirichlet())
    residual = np.linalg.norm(Z.T @ (f - a(u)).broken()) / np.linalg.norm(Z.T @ f.broken())
    assert u.report.iterations <= 40 and residual <= 1e-8
    assert u.report.residual == pytest.approx(residual, rel=1e-2)


def test_cg_on_every_backend_and_its_refusals(xp):
    V = bb.HCurl(jiggled(4), 3)
    K, M, f = bb.stiffness(V), bb.mass(V), bb.load(V, lambda x, y: (y, x * x))
    bc = [bb.Dirichlet((1, 0), "top"), bb.Periodic("left", "right", 1.0)]
    close(
        bb.solve(K + M, f, bc, method="cg", rtol=1e-11).coefficients,
        bb.solve(K + M, f, bc).coefficients,
        1e-8,
    )
    for a in K - 30 * M, K + 1j * M:
        with pytest.raises(bb.SolveError, match="positive definite"):
            bb.solve(a, f, method="cg")
    with pytest.raises(bb.SolveError, match="residual of only"):
        bb.solve(K + M, f, method="cg", max_iterations=2)


def test_collocation_reproduces_a_polynomial(xp):
    V = bb.H1(jiggled(2), 5, smoothness=1)
    terms = [(bb.hess(V), lambda x, y: ((2 + x, y), (y, 3))), (bb.grad(V), (1, 0)), (V, -1)]
    u = bb.collocate(
        terms,
        lambda x, y: 2 * y * (2 + x) + 6 * x * y - x * x * y,
        bb.Dirichlet(lambda x, y: x * x * y),
    )
    assert u.error(lambda x, y: x * x * y) < 1e-10


def test_the_solution_is_that_of_the_assembled_system():
    V = bb.HDiv(jiggled(3), 2)
    a, f, bc = bb.stiffness(V) + bb.mass(V), bb.load(V, lambda x, y: (y, x)), bb.Dirichlet(on="top")
    x = scipy.linalg.solve(a.assemble(bc).toarray(), f.assemble(bc))
    close(bb.solve(a, f, bc).coefficients.ravel(), V.null_space(bc) @ x)


def test_a_stalled_condensation_goes_on_to_the_whole_matrix():
    def f(x, y):
        return sin(x)

    assert bb.project(bb.H1(bb.unit_square(4), 20), f).error(f) < 1e-9
