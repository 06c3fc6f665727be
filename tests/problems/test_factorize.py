import pytest
from numpy import pi

import bbgpu as bb
from bbgpu_backends import SparseInverse
from helpers import close, jiggled

METHODS = ["auto", "nullspace", "saddle", "augmented", "interface"]


def unsymmetric(name):
    mesh = jiggled(3)
    if name == "mixed":
        S, Q = bb.HDiv(mesh, 1), bb.L2(mesh, 0)
        b = bb.form(bb.div(S), Q)
        a = [[bb.mass(S, ((2, 1j), (0, 1))), b.T], [-3 * b, None]]
        loads = [[bb.load(S, (1, i)), bb.load(Q, lambda x, y, i=i: x**i)] for i in (1, 2)]
        return a, loads, lambda value: [bb.Dirichlet(value, "top"), None]
    V = bb.H1(mesh, 5, smoothness=int(name == "C1"))
    V = V.constrained(bb.load(V, 1)) if name == "mean" else V
    a = bb.stiffness(V) + bb.form(bb.grad(V), V, (1, 2j))
    bloch = [bb.Periodic("left", "right", 0.7)] * (name == "Bloch")
    loads = [bb.load(V, lambda x, y: x + 1j * y), bb.load(V, lambda x, y: x * x)]
    return a, loads, lambda value: [bb.Dirichlet(value * (not bloch), "top"), *bloch]


def listed(x):
    return x if isinstance(x, list | tuple) else [x]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["H1", "C1", "mean", "Bloch", "mixed"])
def test_factors_solve_new_loads_new_data_and_the_transpose(name, method):
    a, (f, g), bc = unsymmetric(name)
    factors = bb.factorize(a, bc(1), method=method)
    for found, value in (factors(f), 1), (factors(f, bc(2.5)), 2.5), (factors(f), 1):
        for u, expected in zip(listed(found), listed(bb.solve(a, f, bc(value))), strict=True):
            close(u.coefficients, expected.coefficients, 1e-8)
    u, z = listed(factors(f, bc(0))), listed(factors.T(g))
    close(
        *(sum(x(v) for x, v in zip(listed(l), w, strict=True)) for l, w in ((f, z), (g, u))), 1e-9
    )


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_the_heat_equation_in_steps(xp, monkeypatch, method):
    V = bb.H1(bb.unit_square(4), 5)
    K, M, dt = bb.stiffness(V), bb.mass(V), 0.01
    step = bb.factorize(M + dt * K, bb.Dirichlet(), method=method)
    monkeypatch.setattr(SparseInverse, "__init__", None)  # nothing is factorized again
    start = u = V.interpolate(lambda x, y: xp.sin(pi * x) * xp.sin(pi * y))
    for _ in range(5):
        u = step(M(u))
    assert (u - start / (1 + 2 * pi**2 * dt) ** 5).norm() < 1e-5 and u.report.backward_error < 1e-8


def test_what_factors_refuse():
    V = bb.H1(jiggled(3), 2)
    K, f = bb.stiffness(V), bb.load(V, 1)
    with pytest.raises(bb.SolveError, match="singular"):
        bb.factorize(K)
    with pytest.raises(ValueError, match="different lengths"):
        bb.factorize([1, 2] * K, bb.Dirichlet())([1, 2, 3] * f)
    factors = bb.factorize(K, bb.Dirichlet(on="left"))
    with pytest.raises(ValueError, match="not in the places"):
        factors(f, bb.Dirichlet(1, "right"))


def test_factors_that_stall_later_give_way_to_the_next(monkeypatch):
    V = bb.H1(jiggled(4), 3)
    a, f = bb.stiffness(V) + bb.mass(V), bb.load(V, 1)
    factors = bb.factorize(a)
    first, solve = factors(f).report, SparseInverse.solve

    def spoilt(inverse, rhs, adjoint=False):
        return solve(inverse, rhs, adjoint) * (3 if inverse.origin.method == "condensed" else 1)

    monkeypatch.setattr(SparseInverse, "solve", spoilt)
    u = factors(f)
    assert (first.method, u.report.method) == ("condensed", "nullspace") and u.error(1) < 1e-12
