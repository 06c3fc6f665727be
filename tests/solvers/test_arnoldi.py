"""Block Arnoldi and Gram-Schmidt on dense matrices, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from bbgpu.solvers.eigen.arnoldi import BlockArnoldi
from bbgpu.solvers.eigen.dominant import dominant_pairs
from bbgpu.solvers.orthonormal import gram_schmidt, orthonormalized
from bbgpu_backends import HOST
from helpers import close

SEEDS = st.integers(0, 1000)


def definite(random, *shape):
    root = random.normal(size=(*shape, shape[-1]))
    return root @ root.mT / shape[-1] + np.eye(shape[-1])


def by_sample(matrices):
    """A map of columns, of which number c belongs to sample c modulo their number."""
    return lambda x: HOST.from_samples(matrices @ HOST.to_samples(x, len(matrices)))


@given(SEEDS, st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_the_arnoldi_relation_holds_for_each_sample(seed, samples, width, is_lanczos):
    random = np.random.default_rng(seed)
    n = 30
    mass = definite(random, samples, n)
    inverse = definite(random, samples, n)
    if not is_lanczos:
        inverse = inverse + 1j * random.normal(size=inverse.shape)
    arnoldi = BlockArnoldi(
        HOST,
        by_sample(inverse),
        by_sample(mass),
        random.normal(size=(n, width * samples)).astype(inverse.dtype),
        samples=samples,
        capacity=12,
        scale=None if is_lanczos else np.ones((n, samples)),
    )
    arnoldi.expand(12)
    basis = arnoldi.basis.mT
    gram = basis.conj().mT @ (mass @ basis if is_lanczos else basis)
    close(gram, np.broadcast_to(np.eye(12 + width), gram.shape))
    close(inverse @ mass @ basis[:, :, :12], basis @ arnoldi.projected)


@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("copies", [1, 2, 5])
@pytest.mark.parametrize("is_lanczos", [True, False])
def test_dominant_pairs_hold_every_copy(n, copies, is_lanczos):
    random = np.random.default_rng(copies)
    spectrum = np.concatenate([np.full(copies, 2.0), 1.8 / np.sqrt(np.arange(1, n + 1 - copies))])
    mass = definite(random, n)
    shapes = scipy.linalg.eigh(definite(random, n), mass)[1]
    inverse = shapes * spectrum @ shapes.T
    scale = None if is_lanczos else np.ones((n, 1))
    values, vectors, _ = dominant_pairs(
        HOST, lambda x: inverse @ x, lambda x: mass @ x, n, 7, float, scale
    )
    close(values, spectrum[:7], 1e-9)
    close(inverse @ mass @ vectors, vectors * values, 1e-8)
    assert np.linalg.matrix_rank(vectors, rtol=1e-6) == 7


@given(SEEDS, st.sampled_from([1, 1e-6, 1e-12]), st.sampled_from([1e-100, 1, 1e100]))
def test_gram_schmidt_survives_cancellation_in_any_units(seed, new_share, unit):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(2, 40, 6)))[0].mT
    rows = unit * (
        random.normal(size=(2, 3, 6)) @ basis + new_share * random.normal(size=(2, 3, 40))
    )
    new = gram_schmidt(HOST, rows, basis)
    whole = np.concatenate([basis, new.vectors], axis=1)
    close(whole @ whole.mT, np.broadcast_to(np.eye(9), (2, 9, 9)))
    close(new.coordinates.mT @ whole, rows)


def test_a_sample_that_is_not_finite_spoils_no_other():
    rows = np.random.default_rng(0).normal(size=(3, 2, 10))
    rows[1, 0, 4] = np.nan
    vectors = gram_schmidt(HOST, rows, np.zeros((3, 0, 10))).vectors[::2]
    close(vectors @ vectors.mT, np.broadcast_to(np.eye(2), (2, 2, 2)))


def test_dependent_columns_are_dropped():
    random = np.random.default_rng(0)
    columns = random.normal(size=(20, 2)) @ random.normal(size=(2, 5))
    new = orthonormalized(HOST, columns, np.zeros((0, 20)), drop=1e-10)
    assert new.vectors.shape == (20, 2)
    close(new.vectors @ new.coordinates, columns)
