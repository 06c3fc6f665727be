"""Users' functions are called as Python would call them: never cloned, and never twice."""

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.sweeps import study
from helpers import close
from sweep_helpers import CENTRES, MESH, bent, interrupted

V = bb.H1(MESH, 2)
ONE = bb.load(V, 1)
WALL = bb.Dirichlet()


def test_a_function_in_an_expression_is_the_users_own():
    calls = []
    formula = "x * y"

    def coefficient(x, y):
        calls.append(len(x))
        return eval(formula, {"x": x, "y": y})

    assert (V.interpolate(2) * coefficient).integral() == pytest.approx(0.5)
    assert calls


@pytest.mark.parametrize("size", [1, 3_000_000])
def test_a_form_calls_its_function_at_once_and_an_expression_late(size):
    table = np.ones(size)

    def coefficient(x, y):
        return table[0] + 0 * x

    u = V.interpolate(1)
    a = bb.mass(V, coefficient)
    expression = u * coefficient
    table[0] = 5
    assert a(u, u) == pytest.approx(1)
    assert expression.integral() == pytest.approx(5)


def test_a_mesh_notices_that_its_map_has_changed():
    height = [2.0]
    mesh = MESH.mapped(lambda x, y: (x, height[0] * y), lambda x, y: ((1, 0), (0, height[0])))
    assert mesh.refined().area == pytest.approx(2)
    height[0] = 3.0
    for use in mesh.refined, lambda: bb.load(bb.H1(mesh, 1), 1):
        with pytest.raises(bb.MeshError, match="has changed since"):
            use()


@pytest.mark.parametrize("view", [lambda x: x, lambda x: np.broadcast_to(x[:, :1], x.shape)])
def test_a_small_batch_is_a_copy(view):
    values = np.full((3, MESH.n_triangles), 2.0)
    a = bb.mass(V, bb.batch(view(values)))
    values[:] = 7
    close(bb.sweep(a, ONE, outputs={"mean": ONE}).outputs["mean"], np.full(3, 0.5))


@pytest.mark.parametrize("method", ["auto", "direct", "reduced"])
def test_build_is_called_once_for_each_sample_in_order(method, alone):
    calls = []

    def build(t):
        calls.append(t)
        return bb.stiffness(V, np.exp(t * CENTRES[:, 0])), ONE, WALL

    arguments = np.linspace(0, 1, 60).tolist()
    result = bb.sweep(build, arguments, outputs={"mean": ONE}, method=method)
    assert ONE(result[17]) == pytest.approx(result.outputs["mean"][17], rel=1e-7)
    assert calls == arguments
    assert alone == []


def test_an_output_function_reads_what_build_has_just_stored():
    events = []
    state = {}

    def build(c):
        events.append(("build", c))
        state["c"] = c
        return c * bb.mass(V), ONE

    def output(u):
        events.append(("output", state["c"]))
        return state["c"] * u.integral()

    arguments = [1] * 3 + [4] * 30 + [2]
    result = bb.sweep(build, arguments, outputs={"one": output})
    close(result.outputs["one"], np.ones(34))
    assert events == [(kind, c) for c in arguments for kind in ("build", "output")]


@pytest.mark.parametrize("method", ["auto", "direct", "reduced", "dense"])
def test_an_output_function_is_called_once_on_each_accepted_solution(method):
    seen = []

    def output(u):
        seen.append(u.integral())
        return seen[-1]

    weights = np.geomspace(1, 1e3, 100)
    a = bb.stiffness(V) + weights * bb.mass(V)
    result = bb.sweep(a, ONE, WALL, outputs={"mean": output}, method=method)
    assert sorted(seen) == sorted(result.outputs["mean"])
    assert result[40].integral() == result.outputs["mean"][40]


def test_a_random_build_keeps_its_solutions_or_says_that_it_cannot(monkeypatch):
    random = np.random.default_rng(0)

    def build(_):
        return bb.mass(V, random.uniform(1, 2, MESH.n_triangles)), ONE

    result = bb.sweep(build, range(6), outputs={"mean": ONE})
    close([ONE(u) for u in result], result.outputs["mean"])
    monkeypatch.setattr(study, "KEPT_BYTES", 0)
    result = bb.sweep(build, range(6), outputs={"mean": ONE})
    with pytest.raises(bb.SolveError, match="changed since the sweep"):
        result[2]


def test_a_solution_that_is_made_again_is_verified(monkeypatch):
    monkeypatch.setattr(study, "KEPT_BYTES", 0)
    density = [1.0]
    W = bb.H1(MESH.moved(bb.batch(bent(MESH, np.linspace(0, 1, 5)))), 2)
    f = bb.load(W, 1)
    result = bb.sweep(bb.mass(W, lambda x, y: density[0] + x), f, outputs={"mean": f})
    assert f[3](result[3]) == pytest.approx(result.outputs["mean"][3])
    density[0] = 2.0
    with pytest.raises(bb.SolveError, match="changed since the sweep"):
        result[2]


def test_build_must_not_return_a_batch():
    with pytest.raises(ValueError, match="must build one problem, but built a batch of 3"):
        bb.sweep(lambda c: ([1, 2, c] * bb.mass(V), ONE), [3, 4])


def test_an_error_of_a_function_in_a_chunk_is_on_record(alone):
    points = bent(MESH, np.linspace(0, 1, 6))
    points[4] += 10

    def density(x, y):
        if x.max() > 5:
            raise KeyError("beyond the table")
        return 1 + 0 * x

    W = bb.H1(MESH.moved(bb.batch(points)), 2)
    with pytest.warns(UserWarning, match="1 of 6 samples failed; sample 4: KeyError"):
        result = bb.sweep(bb.mass(W, density), bb.load(W, 1))
    assert 4 in alone
    assert result.fallbacks == ("batched: KeyError: 'beyond the table'",)


def test_an_interrupted_build_loses_no_more_than_was_solved(tmp_path):
    def build(c):
        if c == 41:
            raise KeyboardInterrupt
        return c * bb.mass(V), ONE

    options = {"outputs": {"mean": ONE}, "checkpoint": tmp_path / "run.npz"}
    part = interrupted(bb.sweep, build, range(1, 100), **options)
    assert part.ok.tolist() == [True] * 32 + [False] * 67
