"""Random, long and deep expressions, against NumPy at points."""

import copy
import operator
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbgpu as bb
from helpers import close, jiggled

X, Y = np.random.default_rng(0).random((2, 7))
MATRIX = np.array([[2.0, -1.0], [0.5, 3.0]])


def test_a_long_history(xp):
    u = bb.H1(jiggled(2), 1).interpolate(lambda x, y: x)
    left = right = u * u
    for _ in range(1200):
        left = 0.999 * left + 0.001
        right = 0.001 * u + right
    close(left.integral(), 1 - 0.999**1200 * 2 / 3)
    close(right.to("numpy").integral(), 1 / 3 + 0.6)


def test_a_deep_expression_shares_its_parts_and_can_be_pickled():
    u = bb.H1(jiggled(2), 1).interpolate(lambda x, y: x)
    w = u * (1, 0)
    for _ in range(601):  # a quarter turn, which as a tree would double each time
        w = (u * 0 + 1) * (-w[1], w[0])
    for same in w, pickle.loads(pickle.dumps(w)), copy.deepcopy(w):
        close(same.integral(), np.array([0, 0.5]))


def test_equality_is_taken_at_each_point(xp):
    marker = bb.L2(bb.unit_square(4), 2).interpolate(np.arange(32) % 4 * 0.1)
    close(np.where(marker == 0.1, 5, 1).integral(), 2.0)
    close((0 != marker).integral(), 0.75)  # noqa: SIM300
    close((np.float64(0.2) == marker).integral(), 0.25)


def test_fields_stay_usable_in_containers():
    u, v = (bb.H1(bb.unit_square(2), 1).interpolate(1) for _ in range(2))
    slope, square = bb.grad(u), u * u
    others = [v, slope, square, u * 1, None, "u", 0, np.nan, print, {}, (1, 2, 3, 4)]
    assert u not in others and [*others, u].index(u) == len(others)
    assert {u: 1, square: 2}[square] == 2 and len({u, v, u}) == 2
    assert u == u and u != v and (u, 1) == (u, 1)
    with pytest.raises(TypeError, match="different meshes"):
        np.where(u == v, 1, 2)


@pytest.mark.parametrize("form", [np.array, list, tuple])
def test_a_matrix_on_two_triangles(form):
    mesh = bb.unit_square(1).named(regions={"all": [0, 1]})
    slope = bb.grad(bb.H1(mesh, 1).interpolate(lambda x, y: x + 2 * y))
    for matrix in form(MATRIX.tolist()), {"all": form(MATRIX)}:
        close((matrix @ slope).integral(), MATRIX @ [1, 2])
        close((slope[0] * matrix).integral(), MATRIX)
    close((form([3, 4]) @ slope).integral(), 11.0)


def test_two_numbers_on_two_triangles_are_ambiguous():
    one = bb.H1(bb.unit_square(1), 1).interpolate(1)
    with pytest.warns(UserWarning, match="ambiguous"):
        close((one * np.array([1, 3])).integral(), 2.0)
    close((one * (lambda x, y: np.array([1, 3])))(X[:2], Y[:2]), np.array([[1, 1], [3, 3]]))


def test_a_quotient_has_its_limit_on_the_axis(xp):
    A = bb.H1(jiggled(3), 2).interpolate(lambda r, z: r * (1 + r + z))
    B = A / (lambda r, z: r)
    close(B(0 * Y, Y), 1 + Y, 1e-9)
    close(B.sample(np.eye(3)), 1 + A.mesh.points[A.mesh.cells].sum(axis=2), 1e-9)
    with pytest.warns(UserWarning, match="not finite at 7 points"):
        assert not np.isfinite(bb.to_numpy(((A + 1) / (lambda r, z: r))(0 * Y, Y))).any()


def leaves(mesh):
    """Pairs of a coefficient and its values at the points."""
    V = bb.H1(mesh, 2)
    u = V.interpolate(lambda x, y: 1 + x * y)
    by_triangle = np.linspace(1, 2, mesh.n_triangles)
    one = V.interpolate(1)
    pairs = {
        "u": (u, 1 + X * Y),
        "v": (V.interpolate(lambda x, y: x - 1j * y * y), X - 1j * Y * Y),
        "slope": (bb.grad(u)[0], Y),
        "quadratic form": ((MATRIX @ bb.grad(u)) @ bb.grad(u), 2 * Y * Y - X * Y / 2 + 3 * X * X),
        "function": (one * (lambda x, y: np.cos(x + y)), np.cos(X + Y)),
        "number": (2.5, 2.5),
        "zero": (0, 0),
        "one": (1, 1),
    }
    if mesh.n_triangles > 2:
        pairs["triangles"] = one * by_triangle, by_triangle[mesh.locate(np.c_[X, Y])[0]]
    return {"triangles": (one, 1 + 0 * X)} | pairs


LEAVES = [leaves(mesh) for mesh in (bb.unit_square(1), jiggled(2))]
UNARY = [operator.neg, abs, np.cos, np.conj, np.real, np.imag, lambda a: a**2, lambda a: 1 + a + a]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    lambda a, b: a / (1 + abs(b)),
    lambda a, b: sum([a, b, a]),
    lambda a, b: np.maximum(np.real(a), np.real(b)),
    lambda a, b: np.where(np.real(a) > 0.37, a, b),
    lambda a, b: np.where(a * 0 == 0, b, a),
]
TREES = st.recursive(
    st.sampled_from(list(LEAVES[0])),
    lambda tree: (
        st.tuples(st.sampled_from(UNARY), tree) | st.tuples(st.sampled_from(BINARY), tree, tree)
    ),
    max_leaves=8,
)


def evaluated(tree, pairs, which):
    if isinstance(tree, str):
        return pairs[tree][which]
    return tree[0](*(evaluated(branch, pairs, which) for branch in tree[1:]))


@settings(max_examples=200)
@given(TREES, st.sampled_from(range(2)))
def test_random_trees_agree_with_numpy(tree, mesh):
    pairs = LEAVES[mesh]
    found, expected = (evaluated((operator.add, tree, "u"), pairs, which) for which in (0, 1))
    assert np.allclose(found(X, Y), expected, rtol=1e-9, atol=1e-9)
