"""Complexes: their factors, ranks and cohomology."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import close, jiggled, random_mesh, with_holes


def holds(sequence, form="coefficient"):
    constraints = [
        bb.to_numpy(V.constraints(bc, form=form)[0])
        for V, bc in zip(sequence.spaces, sequence.bc, strict=True)
    ]
    for k, factor in enumerate(sequence.factors):
        D = bb.to_numpy(sequence.derivatives[k](sequence.spaces[k]).broken(sequence.spaces[k + 1]))
        if constraints[k + 1].shape[0]:
            close(bb.to_numpy(factor) @ constraints[k], constraints[k + 1] @ D, 1e-10)


@given(st.integers(0, 999), st.integers(1, 8), st.booleans(), st.booleans())
def test_de_rham_factor_is_the_difference_matrix(seed, d, trimmed, rotated):
    sequence = bb.Complex.de_rham(random_mesh(seed, 2), d, trimmed=trimmed, rotated=rotated)
    holds(sequence)
    difference = (d + 1) * np.diff(np.eye(d + 2), axis=0)
    close(sequence.factors[0], scipy.sparse.block_diag([difference] * 8))


def jets(mesh, r, d, form):
    last = bb.H1(mesh, d - 2, smoothness=r - 2) if r > 1 else bb.L2(mesh, d - 2)
    spaces = [
        bb.H1(mesh, d, smoothness=r),
        bb.H1(mesh, d - 1, smoothness=r - 1, components=2),
        last,
    ]
    return bb.Complex(spaces, [bb.grad, bb.curl], form=form)


@pytest.mark.parametrize(("r", "d"), [(r, d) for r in (1, 2, 3) for d in range(r + 1, 10)])
@pytest.mark.parametrize("form", ["coefficient", "derivative"])
def test_jet_factors(r, d, form):
    holds(jets(random_mesh(10 * r + d, 2), r, d, form), form)


def test_jet_factor_has_the_papers_blocks():
    mesh = bb.Mesh([[0, 0], [3, 4], [3, 0], [-1, 2]], [[0, 2, 1], [0, 1, 3]])
    factor = jets(mesh, 1, 4, "derivative").factors[0].toarray().reshape(4, 2, 9)
    close([0.6, 0.8] @ factor, np.hstack([4 / 5 * np.diff(np.eye(5), axis=0), np.zeros((4, 4))]))
    close([-0.8, 0.6] @ factor, np.hstack([np.zeros((4, 5)), np.eye(4)]))


@pytest.mark.parametrize(("r", "d"), [(0, 2), (1, 5), (2, 9)])
def test_equal_smoothness_is_incompatible(r, d):
    mesh = jiggled(2)
    sequence = bb.Complex(
        [bb.H1(mesh, d, smoothness=r), bb.H1(mesh, d - 1, smoothness=r, components=2)], [bb.grad]
    )
    assert not sequence.compatible
    assert sequence.failures[0].tolist() == list(range(8))
    with pytest.raises(ValueError, match="incompatible.*grad on 8 edges"):
        _ = sequence.cohomology


@pytest.mark.parametrize("holes", range(4))
def test_cohomology_counts_holes(holes):
    mesh = with_holes(holes)
    for options in {}, {"trimmed": True, "rotated": True}:
        assert bb.Complex.de_rham(mesh, 2, **options).cohomology == mesh.betti == (1, holes, 0)
        assert bb.Complex.de_rham(mesh, 2, bb.Dirichlet(), **options).cohomology == (0, holes, 1)
    assert bb.Complex.powell_sabin(mesh).cohomology == (1, holes, 0)


def test_reduced_complex_and_a_row_that_only_holds_globally(xp):
    mesh = jiggled(3)
    Q = bb.L2(mesh, 1)
    spaces = [bb.H1(mesh, 3), bb.HCurl(mesh, 2), Q.constrained(bb.load(Q, 1))]
    sequence = bb.Complex(spaces, [bb.grad, bb.curl], bb.Dirichlet())
    assert sequence.cohomology == (0, 0, 0)
    holds(sequence)
    first, second = map(bb.to_numpy, sequence.reduced)
    Z0, Z1 = (bb.to_numpy(V.null_space(bb.Dirichlet())) for V in spaces[:2])
    close(Z1 @ first, bb.to_numpy(bb.grad(spaces[0]).broken()) @ Z0)
    assert abs(second @ first).max() < 1e-13 * abs(second).max()
    assert not bb.Complex(spaces, [bb.grad, bb.curl]).compatible


def test_partly_clamped_complexes():
    mesh, clamps = jiggled(3), [bb.Clamped(on=["left", "top"]), bb.Clamped(on="bottom")]
    sequence = bb.Complex.powell_sabin(mesh, clamps)
    assert sequence.cohomology == (0, 0, 0)
    holds(sequence)
    spaces = [bb.H1(mesh, 5, smoothness=1), bb.H1(mesh, 4, components=2)]
    assert bb.Complex(spaces, [bb.grad], bb.Clamped()).compatible
