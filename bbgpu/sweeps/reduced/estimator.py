"""The sizes of a reduced solution's residual, from sketches that cost nothing for each unknown.

A residual is a combination of the columns [f₁, f₂, …, A₁v₁, A₂v₁, …, A₁v₂, …], which are sketched
once. One sketch gives its norm. The other gives its backward error: it sums, with random signs,
buckets of rows in which the terms have like proportions.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bbgpu.systems.affine import AffineSystem
from bbgpu_backends import Array, to_numpy

# A random sketch of m rows gives a norm to about 1 / √(2m), here 4%.
NORM_ROWS = 400
# The rows of the sketch for the backward error.
BUCKETS = 600
# So many entries of each unknown are computed, to bound its largest from below.
WATCHED_ROWS = 200


class ResidualEstimate(NamedTuple):
    """Estimated residuals of some samples. All but the sketches are on the host."""

    sketches: tuple[Array, Array]  # (rows, samples): for the norm, and for the backward error
    residuals: Array
    backward_errors: Array
    allowed: Array  # (buckets, samples), on the device: the backward error's denominators
    peaks: Array  # (unknowns, samples), from below
    cancellations: Array  # the size of the terms of A x and b, over that of b


class ResidualEstimator:
    """Random sketches of the equilibrated loads and images, from which residuals are estimated."""

    def __init__(self, affine: AffineSystem, loads: Array) -> None:
        self.affine = affine
        self.backend = affine.backend
        self.equilibration = affine.typical_equilibration()
        backend = self.backend
        n = affine.size
        random = np.random.default_rng(0)
        left = to_numpy(self.equilibration.left)[:, 0]
        units = self.equilibration.units()[:, 0]
        bounds = np.hstack([to_numpy(x) for x in affine.bounds()])
        shares = bounds * np.outer(units, np.median(abs(affine.weights), axis=0)).ravel()
        totals = np.where(shares.any(axis=1), shares.sum(axis=1), 1)
        proportions = np.log10(shares / totals[:, None] + 1e-30).round() @ random.random(
            bounds.shape[1]
        )
        buckets = np.empty(n, int)
        buckets[np.argsort(proportions, kind="stable")] = np.arange(n) * min(n, BUCKETS) // n

        def sketch(rows: Array, weights: Array) -> scipy.sparse.csr_array:
            return scipy.sparse.csr_array((weights, (rows, np.arange(n))))

        signs = random.choice([-1.0, 1.0], n) / left
        self.sketchers = (
            backend.sparse(sketch(random.permutation(n) % NORM_ROWS, signs)),
            backend.sparse(sketch(buckets, signs / totals)),
        )
        means = sketch(buckets, 1 / totals / np.bincount(buckets)[buckets])
        allowances = means @ np.hstack([bounds, abs(to_numpy(affine.loads))])
        self.allowances = backend.asarray(allowances)
        self.total_allowances = allowances.sum(axis=0)
        self.columns = [backend.apply(sketcher, loads.mT) for sketcher in self.sketchers]
        spans = list(pairwise(self.equilibration.offsets))
        watched = [
            np.unique(np.linspace(a, b, WATCHED_ROWS, endpoint=False, dtype=int))[: b - a]
            for a, b in spans
        ]
        self.watched = backend.asarray(np.concatenate(watched))
        self.watched_ends = np.cumsum([0, *map(len, watched)]).tolist()
        self.watched_basis = backend.zeros((self.watched.shape[0], 0), loads.dtype)

    def extend(self, vectors: Array, images: Array) -> None:
        """Sketch new basis vectors, in their own units, and their images. Both are columns."""
        backend = self.backend
        self.watched_basis = backend.joined(
            [self.watched_basis, backend.take(vectors, self.watched)], 1
        )
        self.columns = [
            backend.joined([old, backend.apply(sketcher, images)], axis=1)
            for old, sketcher in zip(self.columns, self.sketchers, strict=True)
        ]

    def estimate(self, samples: Array, y: Array, weights: Array) -> ResidualEstimate:
        """Estimate the residuals of reduced solutions y,
        which have these weights on the columns.
        """
        backend = self.backend
        xp = self.backend.xp
        affine = self.affine
        ends = self.watched_ends
        x = backend.matmul(self.watched_basis, y.mT)
        peaks = np.stack([to_numpy(backend.peaks(x[a:b, :])) for a, b in pairwise(ends)])
        peaks = np.asarray(self.equilibration.floored(peaks))
        phi = affine.load_weights[samples].T
        terms = (peaks[:, None] * abs(affine.weights[samples].T)).reshape(-1, len(samples))
        allowed = backend.safe_divisor(
            self.allowances @ backend.asarray(np.vstack([terms, abs(phi)]))
        )
        whole, local = (backend.matmul(columns, weights.mT) for columns in self.columns)
        loads = backend.norm(
            backend.matmul(self.columns[0][:, : len(phi)], backend.asarray(phi)), 0
        )
        residuals = to_numpy(backend.norm(whole, 0) / backend.safe_divisor(loads))
        errors = to_numpy(backend.peaks(xp.abs(local) / allowed))
        sizes = self.total_allowances[-len(phi) :] @ abs(phi)
        of_terms = self.total_allowances[: -len(phi)] @ terms
        cancellations = 1 + of_terms / np.where(sizes > 0, sizes, 1)
        return ResidualEstimate((whole, local), residuals, errors, allowed, peaks, cancellations)
