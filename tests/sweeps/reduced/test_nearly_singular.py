"""Every route of a sweep, held to `solve` on problems that are nearly singular or wholly so."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import centres, jiggled

SAMPLES = 72
MESH = jiggled(8)
V = bb.H1(MESH, 2)
K, M = bb.stiffness(V), bb.mass(V)


def smallness(seed):
    """From one down to far below rounding, in any order, and once exactly zero."""
    values = 10 ** np.random.default_rng(seed).uniform(-19, 0, SAMPLES)
    values[seed + 5] = 0
    return values


def on_triangles(values, where=True):
    return bb.batch(np.where(where, values[:, None], 1.0) * np.ones(MESH.n_triangles))


def reaction(c, weighted):
    return K + (c * M if weighted else bb.mass(V, on_triangles(c))), bb.load(V, 1), None


def unexcited_constant(c, weighted):
    return reaction(c, weighted)[0], bb.load(V, lambda x, y: x - 0.5), None


def resonance(c, weighted):
    lowest = bb.eigs(K, M, 1, bb.Dirichlet()).values[0]
    squares = lowest * (1 + 0.3 * c)
    a = K - (squares * M if weighted else bb.mass(V, on_triangles(squares)))
    return a, bb.load(V, 1), bb.Dirichlet()


def island(c, weighted):
    """The right side is tied to the ground by a weak strip alone."""
    is_weak = abs(centres(MESH)[0] - 0.5) < 0.25
    a = bb.stiffness(V, on_triangles(c, is_weak))
    if weighted:
        a = bb.stiffness(V, region=~is_weak) + c * bb.stiffness(V, region=is_weak)
    return a, bb.load(V, 1), bb.Dirichlet(on="left")


def solved(a, f, bc):
    try:
        return f(bb.solve(a, f, bc))
    except bb.SolveError:
        return np.nan


@pytest.mark.filterwarnings("ignore:.*samples failed")
@pytest.mark.parametrize("weighted", [True, False], ids=["weights", "triangles"])
@pytest.mark.parametrize(
    ("seed", "problem"), list(enumerate([reaction, unexcited_constant, resonance, island]))
)
def test_every_route_accepts_what_solve_accepts(seed, problem, weighted):
    c = smallness(seed)
    a, f, bc = problem(c, weighted)
    expected = np.array([solved(a[i], f, bc) for i in range(SAMPLES)])
    is_solved = np.isfinite(expected)
    assert 10 < is_solved.sum() < SAMPLES - 5
    # Within a few decades of the limit, rounding decides.
    is_easy = c > 300 * c[~is_solved].max()
    is_hopeless = c < c[is_solved].min() / 300
    for method in ["direct", "reduced", "auto"] + ["dense"] * weighted:
        result = bb.sweep(a, f, bc, outputs={"f": f}, method=method)
        assert result.ok[is_easy].all() and not result.ok[is_hopeless].any(), method
        both = result.ok & is_solved
        assert np.allclose(result.outputs["f"][both], expected[both], rtol=2e-3, atol=0), method
        if method != "auto":
            assert (result.methods[result.ok] == method).any(), method
