"""Eigenpairs of a pencil: their normalization, their true residuals, and Rayleigh-Ritz."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbgpu_backends import Array, Backend, to_numpy

from .pencil import Pencil

COPIES = 1e-9  # relative distance of eigenvalues whose modes may be mixed
INDEPENDENT = 1e6  # the largest condition of the Gram matrix of copies that are made orthogonal
# A pair is as good as it can be at this backward error, whatever its residual.
ROUNDING = 1e-13
ACCEPTED = 1e-6  # the relative residual of a mode, from a route that has no fallback
ACCURATE = 1e-8  # and from one that has


class Eigenpairs(NamedTuple):
    """Entry or column c belongs to sample c modulo their number. Only `vectors` is on a device."""

    values: np.ndarray
    vectors: Array
    residuals: np.ndarray
    backward_errors: np.ndarray
    signs: np.ndarray  # of their norms in M

    def meet(self, tolerance: float) -> np.ndarray:
        """Mark the pairs whose residual is below a tolerance, or is only rounding."""
        return (self.residuals <= tolerance) | (self.backward_errors <= ROUNDING)

    def take(self, backend: Backend, indices: np.ndarray) -> "Eigenpairs":
        return Eigenpairs(
            self.values[indices],
            backend.take_columns(self.vectors, backend.asarray(indices)),
            self.residuals[indices],
            self.backward_errors[indices],
            self.signs[indices],
        )


def peak_phases(backend: Backend, columns: Array) -> np.ndarray:
    """Find the phase of each column's largest entry. Rounding does not decide between equals."""
    xp = backend.xp
    bias = 1 + 1e-4 * backend.noise(columns.shape[0])[:, None]
    places = backend.cast(xp.argmax(xp.abs(columns) * bias, axis=0), xp.int64)
    return np.sign(to_numpy(xp.linalg.diagonal(backend.take(columns, places))))


def normalized_pairs(
    pencil: Pencil, vectors: Array, values: np.ndarray, in_mass: bool = True
) -> Eigenpairs:
    """Normalize approximate eigenvectors (n, m × samples), and compute their true residuals.

    With `in_mass` they get unit norm in M, and copies become orthogonal. Otherwise they get unit
    equilibrated length and are not mixed, for an M that may vanish on a mode.
    """
    backend = pencil.backend
    samples = pencil.samples
    m = len(values) // samples
    is_bilinear = pencil.is_bilinear and backend.is_complex(vectors)
    modes = backend.to_samples(vectors, samples)
    weighted = backend.to_samples(pencil.mass.apply(vectors), samples)
    gram = to_numpy(backend.conj(modes).mT @ weighted)
    if in_mass:
        bilinear_gram = to_numpy(modes.mT @ weighted) if is_bilinear else None
        change = _normalization(pencil, gram, bilinear_gram, values.reshape(m, samples).T)
    else:
        scale = pencil.equilibration.right.mT[:, :, None]
        change = np.eye(m) / to_numpy(backend.norm(modes / scale, 1))[:, None]
    if not is_bilinear:
        change = change * peak_phases(backend, vectors).conj().reshape(m, samples).T[:, None, :]
    vectors = backend.from_samples(backend.matmul(modes, backend.asarray(change)))
    weighted = backend.from_samples(backend.matmul(weighted, backend.asarray(change)))
    images = pencil.stiffness.apply(vectors)
    if pencil.is_hermitian:  # the Rayleigh quotient has twice the digits
        values = to_numpy(backend.dots(backend.conj(vectors), images)).real
    # K x - λ M x is measured as the residual of an equation with the load (|λ| + unit) M x.
    sizes = abs(values) + np.tile(pencil.units, m)
    loads = weighted * backend.asarray(sizes)
    products = weighted * backend.asarray(sizes + values) - images
    norms = pencil.equilibration.residual_norms(loads, vectors, products)
    signs = np.sign(gram.diagonal(axis1=1, axis2=2).real).T.ravel()
    return Eigenpairs(values, vectors, norms.scaled, np.asarray(norms.backward_errors), signs)


def _normalization(
    pencil: Pencil, gram: np.ndarray, bilinear_gram: np.ndarray | None, values: np.ndarray
) -> np.ndarray:
    """Find the combinations (samples, m, m) that have unit norm in M, with copies orthogonal."""
    roots = np.sqrt(abs(gram.diagonal(axis1=1, axis2=2)))
    identity = np.eye(gram.shape[1])
    change = (identity / roots[:, None, :]).astype(gram.dtype)
    if not (pencil.is_hermitian or pencil.mass.symmetric):
        return change
    gaps = abs(values[:, :, None] - values[:, None, :])
    copies = gaps <= COPIES * (abs(values) + pencil.units[:, None])[:, None, :]
    gram = gram if bilinear_gram is None else bilinear_gram
    gram = np.nan_to_num(gram * copies / (roots[:, :, None] * roots[:, None, :]))
    if bilinear_gram is None:
        squares, axes = np.linalg.eigh(gram)
        are_independent = squares[:, 0] > 1 / INDEPENDENT
        inverse_roots = axes / np.sqrt(abs(squares) + 1e-300)[:, None, :] @ axes.conj().mT
        return change @ np.where(are_independent[:, None, None], inverse_roots * copies, identity)
    for i in np.flatnonzero(np.linalg.cond(gram) < INDEPENDENT):
        has_copies = copies[i].sum() > len(identity)
        root = scipy.linalg.sqrtm(gram[i]) if has_copies else np.sqrt(gram[i])
        # Older SciPy gives the root in extended precision.
        change[i] = change[i] @ np.linalg.inv(root.astype(complex)) * copies[i]
    return change


def sorted_pairs(pencil: Pencil, vectors: Array, values: Array) -> Eigenpairs:
    """Normalize the pairs of one sample, real if they can be, and put them in ascending order."""
    values = np.asarray(values)
    if np.iscomplexobj(values) and not values.imag.any() and not pencil.is_complex:
        vectors = pencil.backend.real(vectors)
        values = values.real
    pairs = normalized_pairs(pencil, vectors, values)
    return pairs.take(pencil.backend, np.argsort(pairs.values, kind="stable"))


def rayleigh_ritz(pencil: Pencil, basis: Array) -> Eigenpairs:
    """Find the Ritz pairs of one sample in the span of some columns."""
    backend = pencil.backend
    tests = backend.conj(basis).mT
    stiffness = to_numpy(tests @ pencil.stiffness.apply(basis))
    mass = to_numpy(tests @ pencil.mass.apply(basis))
    solve = scipy.linalg.eigh if pencil.is_hermitian else scipy.linalg.eig
    values, vectors = solve(stiffness, mass)
    return sorted_pairs(pencil, backend.matmul(basis, backend.asarray(vectors)), values)
