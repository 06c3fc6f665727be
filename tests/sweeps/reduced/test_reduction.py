"""Batches that are no sums of a few terms, and functions that build each sample."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbgpu as bb
from bbgpu.sweeps.sources.gathering import BuiltSample
from helpers import close, jiggled
from sweep_helpers import CENTRES, MESH, bent

WALL, T = bb.Dirichlet(), np.linspace(0, 1, 40)


def shapes(t, pick):
    V = bb.HCurl(MESH.moved(pick(bent(MESH, t))), 2)
    return (
        bb.stiffness(V) - 3 * bb.mass(V, {"west": 1, "east": 2 + 0.1j}),
        bb.load(V, lambda x, y: (y, 1)),
        WALL,
    )


def material(t, pick):
    V = bb.H1(MESH, 3)
    values = np.exp(np.multiply.outer(t, CENTRES[:, 0] - CENTRES[:, 1] ** 2))
    a = bb.stiffness(V, pick(values)) + bb.form(bb.grad(V), V, (2, 1))
    return a, bb.load(V, 1), bb.Dirichlet(pick(1 + t), "left")


def boundary_values(t, pick):
    V = bb.H1(MESH, 3)
    return bb.stiffness(V), bb.load(V, 1), bb.Dirichlet(pick(t * t))


def phases(t, pick):
    V = bb.HCurl(MESH, 2)
    bloch = [bb.Periodic("left", "right", 0.3 + 0.4 * t), bb.Periodic("bottom", "top", -0.5 * t)]
    return bb.stiffness(V) + (1 + t) * bb.mass(V), bb.load(V, lambda x, y: (x, 1j * y)), bloch


def darcy(t, pick):
    mesh = MESH.moved(pick(bent(MESH, t)))
    S, Q = bb.HDiv(mesh, 1), bb.L2(mesh, 0)
    b = bb.form(bb.div(S), Q)
    return [[1e9 * bb.mass(S), b.T], [b, None]], [None, bb.load(Q, lambda x, y: x)], None


def curved(t, pick):
    disc = bb.unit_square(3).mapped(
        lambda x, y: (x, y + x * x / 4), lambda x, y: ((1, 0), (x / 2, 1))
    )
    points = bent(disc, np.atleast_1d(t))
    V = bb.H1(disc.moved(bb.batch(points)) if np.ndim(t) else disc.moved(bb.batch(points))[0], 3)
    return bb.stiffness(V), bb.load(V, 1), WALL


def solved_singly(problem, t):
    a, f, bc = problem(t, lambda x: x)
    u = bb.solve(a, f, bc)
    return (f[1](u[1]), u[0].norm()) if isinstance(u, tuple) else (f(u), u.norm())


def norm(u):
    return (u[0] if isinstance(u, tuple) else u).norm()


PROBLEMS = [shapes, material, boundary_values, phases, darcy, curved]


def check(result, problem):
    assert result.ok.all() and np.count_nonzero(result.methods == "reduced") >= 8
    chosen = np.flatnonzero(result.methods == "reduced")[[0, -1]]
    expected = np.array([solved_singly(problem, t) for t in T[chosen]])
    close(result.outputs["f"][chosen], expected[:, 0], 1e-8)
    close(result.outputs["norm"][chosen], expected[:, 1].real, 1e-7)
    assert norm(result[chosen[0]]) == pytest.approx(expected[0, 1], rel=1e-7)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_reduced_batch_equals_a_loop(path, problem, alone):
    a, f, bc = problem(T, bb.batch)
    check(bb.sweep(a, f, bc, outputs={"f": f, "norm": norm}, method="reduced"), problem)
    assert alone == []


@pytest.mark.parametrize("problem", [shapes, material, phases])
def test_on_each_backend(xp, problem, alone):
    a, f, bc = problem(T, bb.batch)
    check(bb.sweep(a, f, bc, outputs={"f": f, "norm": norm}, method="reduced"), problem)
    assert alone == []


@pytest.mark.parametrize("problem", [shapes, material, boundary_values, darcy, curved])
def test_built_samples_are_gathered(xp, problem, alone):
    def build(t):
        a, f, bc = problem(t, lambda x: x)
        return a, f, bc, {"f": f}

    result = bb.sweep(build, T, method="reduced")
    result.outputs["norm"] = np.array([norm(u) for u in result])
    check(result, problem)
    assert alone == []


def test_auto_reduces_few_parameters_and_not_many():
    V, random = bb.H1(bb.unit_square(16), 3), np.random.default_rng(0)
    x = V.mesh.points[V.mesh.triangles].mean(axis=1)[:, 0]
    f, smooth = bb.load(V, 1), np.exp(np.outer(random.random(200), x))
    for values, share in (smooth, 0.8), (random.lognormal(size=smooth.shape), 0):
        result = bb.sweep(bb.stiffness(V, bb.batch(values)), f, WALL, outputs={"f": f})
        assert (result.methods == "reduced").mean() == pytest.approx(share, abs=0.17 * bool(share))


def test_reduced_residuals_are_the_true_ones():
    a, f, bc = shapes(T, bb.batch)
    result = bb.sweep(a, f, bc, method="reduced", rtol=1e-2)
    i = int(result.residuals.argmax())
    Z = (u := result[i]).space.null_space(bc)
    true = np.linalg.norm(Z.T @ (f[i] - a[i](u)).broken()) / np.linalg.norm(Z.T @ f[i].broken())
    assert result.methods[i] == "reduced" and result.residuals[i] == pytest.approx(true, rel=0.01)


@settings(max_examples=8)
@given(st.integers(0, 39), st.integers(0, 31), st.sampled_from([1e-6, 1e-3, 1e6]))
def test_a_sample_unlike_the_others_is_not_taken_for_one_of_them(sample, triangle, factor):
    V, values = bb.H1(MESH, 2), np.exp(np.outer(T, CENTRES[:, 0]))
    values[sample, triangle] *= 1 + factor
    a, f = bb.stiffness(V, bb.batch(values)) + bb.mass(V), bb.load(V, lambda x, y: x)
    result = bb.sweep(a, f, outputs={"u": lambda u: u.coefficients}, method="reduced")
    close(result.outputs["u"][sample], bb.solve(a[sample], f).coefficients, 1e-7)


def test_a_tiny_output_of_a_reduced_batch_is_right():
    V = bb.H1(bb.rectangle(np.linspace(0, 1, 41), [0, 0.1]), 5)
    decay, end = np.linspace(2, 40, 80), bb.load(V, 10, boundary="right")
    a = bb.stiffness(V) + bb.mass(V, bb.batch(np.outer(decay**2, np.ones(80))))
    for output in end, lambda u: u(1.0, 0.05):
        result = bb.sweep(a, 0, bb.Dirichlet(1, "left"), outputs={"end": output}, method="reduced")
        assert result.outputs["end"] == pytest.approx(1 / np.cosh(decay), rel=1e-4, abs=0)


def test_bloch_phases_that_must_add_up_or_that_change_the_space(path):
    """A hexagon's three phases, and a sector whose tip is free at phase zero alone."""
    corners = np.exp(1j * np.pi / 3 * np.arange(6))
    points = np.vstack([np.stack([corners.real, corners.imag], axis=1), [0, 0]])
    sides = {f"s{i}": [[i, (i + 1) % 6]] for i in range(6)}
    fan = [[i, (i + 1) % 6, 6] for i in range(6)]
    hexagon = bb.Mesh(points, fan, boundaries=sides).refined()
    t = np.linspace(0, 2, 5)
    three = [bb.Periodic(f"s{i}", f"s{i + 3}", c * t) for i, c in enumerate([1, 0.7, -0.3])]
    for mesh, bloch in (hexagon, three), (bb.unit_square(3), [bb.Periodic("bottom", "left", t)]):
        V = bb.H1(mesh, 2)
        a, f = bb.stiffness(V) + bb.mass(V), bb.load(V, lambda x, y: 1 + x + 1j * y * y)
        expected = [f(bb.solve(a, f, [c.sample(i, V) for c in bloch])) for i in range(5)]
        close(bb.sweep(a, f, bloch, outputs={"f": f}).outputs["f"], expected)


def test_only_what_shares_its_coordinates_is_gathered(monkeypatch):
    def build(i):
        width, on = 1 + i / 10, [["left", "right"], ["bottom", "top"]][i % 2]
        mesh = jiggled(3 + i) if i > 9 else bb.unit_square(2)
        V = bb.H1(mesh.moved(mesh.points * [width, 1]), 2 + (i % 4 > 1))
        return bb.stiffness(V), bb.load(V, 2), bb.Dirichlet(on=on), {"mean": bb.load(V, 1 / width)}

    lone, solve = [], BuiltSample.solve
    monkeypatch.setattr(
        BuiltSample, "solve", lambda x, chain: lone.append(x.sample) or solve(x, chain)
    )
    i = np.arange(12)
    close(bb.sweep(build, i).outputs["mean"], np.where(i % 2, 1, (1 + i / 10) ** 2) / 6)
    assert lone == [10, 11]


def test_functions_that_pass_things_on_keep_their_order():
    V, state = bb.H1(MESH, 1), {"last": 1.0}

    def remember(u):
        state["last"] = u.integral()
        return state["last"]

    def label(c):
        state["label"] = c
        return c * bb.mass(V), bb.load(V, 1)

    chained = bb.sweep(
        lambda c: (c * bb.mass(V), bb.load(V, state["last"])), [2] * 5, outputs={"o": remember}
    )
    close(chained.outputs["o"], 0.5 ** np.arange(1, 6))
    labelled = bb.sweep(label, range(1, 6), outputs={"o": lambda u: u.integral() * state["label"]})
    close(labelled.outputs["o"], np.ones(5))
