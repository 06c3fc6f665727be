"""How large the rows and unknowns of a matrix are, and the error that is measured against that.

Everything here has a last axis of samples. Of several columns, column c belongs to sample c modulo
their number.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend, SolveError, Sparse, to_numpy

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels

Bounds = dict[tuple[int, int], Array]  # row sums (n_triangles, k, samples) of each part
# An unknown that is zero in theory is noise in practice. It counts as this share of the largest.
NEGLIGIBLE = 1e-6


def _ratio(top: Array, bottom: Array) -> Array:
    known = (top > 0) & (bottom > 0)
    return np.divide(top, bottom, out=np.ones(top.shape), where=np.asarray(known))


def _ratios(norms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    loads = np.where(norms == 0, 1, norms)
    return norms[0] / loads[1], norms[2] / loads[3], norms[4]


def balance(backend: Backend, bounds: Bounds, n_unknowns: int) -> Array:
    """Find a factor (unknowns, samples) on each equation that makes mirrored blocks
    equally large.
    """
    total = np.zeros((n_unknowns, n_unknowns, next(iter(bounds.values())).shape[2]))
    factors = np.ones(total.shape[1:])
    reached = [0]
    if n_unknowns == 1:
        return factors
    for place, sums in bounds.items():
        total[place] = to_numpy(backend.xp.sum(sums, axis=(0, 1)))
    for i in reached:
        for j in set(range(n_unknowns)) - set(reached):
            there = total[i, j]
            back = total[j, i]
            own = total[i, i] * total[j, j]
            if there.any() or back.any():
                # A coupling that goes one way only is made as large as the diagonal blocks.
                one_way = np.where(there > 0, _ratio(there**2, own), _ratio(own, back**2))
                factors[j] = factors[i] * np.where(there * back > 0, _ratio(there, back), one_way)
                reached.append(j)
    return factors


def local_sizes(backend: Backend, bounds: Bounds, factors: Array) -> dict[int, Array]:
    """For each local function, about the size of its pivot once the equations are balanced.

    A multiplier, with no diagonal block or a small one, gets that of its Schur complement.
    """
    xp = backend.xp
    sizes = dict[int, Array]()
    weighted = {(i, j): sums * backend.asarray(factors[i]) for (i, j), sums in bounds.items()}
    widths = {i: sums.shape[1] for (i, _), sums in bounds.items()}
    for i in sorted(widths, key=lambda i: ((i, i) not in bounds, -widths[i])):
        row = {j: sums for (test, j), sums in weighted.items() if test == i}
        size = row[i] if i in row else xp.zeros_like(next(iter(row.values())))
        for j in row.keys() & sizes.keys():
            mean = xp.mean(sizes[j], axis=1, keepdims=True)
            is_reached = backend.cast(mean > 0, xp.float64)
            size = size + row[j] ** 2 / backend.safe_divisor(mean) * is_reached
        sizes[i] = size if i in row or row.keys() & sizes.keys() else reduce(add, row.values())
    return sizes


def equilibrate(backend: Backend, matrix: Sparse) -> Array:
    """Find a column d such that the rows of diag(d) |A| diag(d) sum to about one."""
    xp = backend.xp
    sizes = backend.moduli(matrix)

    def reciprocal(x: Array, otherwise: Array) -> Array:
        return xp.where(x > 0, 1.0 / backend.safe_divisor(x), otherwise)

    diagonal = backend.diagonal(sizes)
    scale = xp.sqrt(reciprocal(diagonal, xp.zeros_like(diagonal)))
    # A multiplier has no diagonal. It is scaled by the unknowns that it constrains.
    for last in (False, False, True):
        if bool(xp.all(scale > 0)):
            break
        unreached = xp.ones_like(scale) if last else scale
        scale = xp.where(scale > 0, scale, reciprocal(backend.apply(sizes, scale), unreached))
    sums = backend.apply(sizes, scale)
    if not bool(xp.all(xp.isfinite(sums))):
        raise SolveError("the matrix holds NaN or infinity")
    return xp.sqrt(scale * reciprocal(sums, scale))[:, None]


class ResidualNorms(NamedTuple):
    """The residuals b - Ax as columns, and on the host their measures, with an entry for each."""

    residual: Array
    backward_errors: Array
    relative: np.ndarray  # ‖b - Ax‖ / ‖b‖
    scaled: np.ndarray  # the same for the equilibrated matrix
    lengths: np.ndarray  # of x, for that matrix


@dataclass(frozen=True)
class Equilibration:
    """Scales of rows and unknowns, such that diag(left) A diag(right) has entries up
    to about one.
    """

    backend: Backend
    left: Array  # (n, samples)
    right: Array
    offsets: list[int]  # where each unknown starts: a field of the problem, or its multipliers
    bounds: list[Array]  # for each unknown, the sums of |A| over its columns
    kernels: "Kernels | None" = None

    def residual_norms(self, rhs: Array, x: Array, image: Array) -> ResidualNorms:
        """Measure the residuals of columns x. `image` is A x, and may be overwritten."""
        backend = self.backend
        samples = self.right.shape[1]
        lanes = self.kernels.lanes(np.result_type(rhs, x, image)) if self.kernels else 1
        fits = samples == 1 or samples % lanes == 0
        if self.kernels and fits and len(self.bounds) == 1 and x.shape[1]:
            sizes = self.bounds[0], self.left, self.right
            residual, errors, norms = self.kernels.residual_norms(rhs, x, image, *sizes)
            return ResidualNorms(residual, errors, *_ratios(norms))
        xp = backend.xp
        difference = rhs - image
        copies = x.shape[1] // samples
        left, right = (
            xp.tile(v, (1, copies)) if samples > 1 else v for v in (self.left, self.right)
        )
        columns = difference, rhs, difference * left, rhs * left, x / right
        norms = to_numpy(xp.stack([backend.norm(v, 0) for v in columns]))
        return ResidualNorms(difference, self.backward_errors(rhs, x, difference), *_ratios(norms))

    def peaks(self, x: Array) -> Array:
        """The largest modulus of each unknown, as (unknowns, columns) on the host."""
        spans = pairwise(self.offsets)
        return self.floored(np.stack([to_numpy(self.backend.peaks(x[a:b, :])) for a, b in spans]))

    def units(self) -> Array:
        """Sizes (unknowns, samples) on the host at which the unknowns weigh about equally."""
        xp = self.backend.xp
        spans = list(pairwise(self.offsets))
        logs = [xp.sum(xp.log(self.right[a:b, :]), axis=0) / max(b - a, 1) for a, b in spans]
        return np.exp(to_numpy(xp.stack(logs)))

    def floored(self, peaks: Array) -> Array:
        if len(peaks) == 1:
            return peaks
        units = np.tile(self.units(), (1, peaks.shape[1] // self.right.shape[1]))
        return np.maximum(peaks, NEGLIGIBLE * units * (peaks / units).max(axis=0))

    def backward_errors(self, rhs: Array, x: Array, residual: Array) -> Array:
        """max_i |r_i| / (Σ_u ‖A_iu‖₁ ‖x_u‖∞ + |b_i|) over rows i and unknowns u, for each column.

        No scaling of a row, of an unknown or of the units changes it.
        """
        backend = self.backend
        xp = self.backend.xp
        samples = max(bounds.shape[1] for bounds in self.bounds)
        allowed = xp.reshape(xp.abs(rhs), (x.shape[0], -1, samples)) + np.finfo(float).tiny.item()
        for bounds, peaks in zip(self.bounds, self.peaks(x), strict=True):
            allowed += bounds[:, None, :] * backend.asarray(peaks.reshape(-1, samples))
        errors = to_numpy(backend.peaks(xp.abs(residual) / xp.reshape(allowed, x.shape)))
        return np.where(np.isnan(errors), np.inf, errors)
