"""A reduced basis, grown greedily from a few factorizations.

Each step solves the projected problem at some training samples, and applies the nearest
factorization to their largest residuals. For one parameter this is a rational Krylov method.
Residual norms are steered by a random sketch, and at the end taken exactly from one QR.
"""

import numpy as np
import scipy.sparse

from bbgpu.solvers.direct import invert
from bbgpu.solvers.inverse import Inverse
from bbgpu_backends import Array, FallbackError, SolveError, SolverChain, to_numpy

from .family import Family

MAX_RANK = 600
TRAINING_SAMPLES = 48
SKETCH_ROWS = 1500
KEPT_FACTORIZATIONS = 4
PATIENCE = 10  # steps that must gain `PROGRESS`, or else a new factorization is made
PROGRESS = 100
WIDEST_STEP = 8


class ReducedBasis:
    """Vectors are rows."""

    def __init__(self, family: Family, chain: SolverChain, rtol: float) -> None:
        self.family, self.chain, self.rtol = family, chain, rtol
        self.backend = backend = family.backend
        self.operators = [operator.assembled() for operator in family.operators]
        # With a small loss, the lossless matrix preconditions as well at a quarter of the cost.
        self.is_real = not any(operator.is_complex for operator in self.operators) and bool(
            (abs(family.weights.imag) <= 0.1 * abs(family.weights)).all()
        )
        self.dtype = backend.xp.float64 if self.is_real else backend.xp.complex128
        self.rank = 0
        self.anchors: list[tuple[int, Inverse]] = []
        n, q = family.size, len(self.operators)
        random, rows = np.random.default_rng(0), min(n, SKETCH_ROWS)
        pattern = random.choice([-1.0, 1.0], n), (random.permutation(n) % rows, np.arange(n))
        self.sketch = backend.sparse(scipy.sparse.csr_array(pattern))
        self.loads = backend.cast(family.loads.mT, self.dtype)
        self.vectors = backend.empty((0, n), self.dtype)
        self.images = backend.empty((0, q, n), self.dtype)
        self.projected = backend.empty((q, 0, 0), self.dtype)
        self.projected_loads = backend.empty((0, self.loads.shape[0]), self.dtype)
        # Columns of [f, A₁v₁, A₂v₁, …, A₁v₂, …], sketched; and the same matrix's triangular factor.
        self.sketched = backend.apply(self.sketch, self.loads.mT)
        self._triangle: Array = None
        spread = np.ptp(family.weights.real, axis=0) + np.ptp(family.weights.imag, axis=0)
        self.places = family.weights / np.where(spread > 0, spread, 1)
        # With a term switched off the matrix may be singular in a way that no load reveals.
        self.excluded = ((family.weights == 0) & (spread > 0)).any(axis=1)

    # The projected problem

    def _solve(self, samples: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Coordinates, the residual's weights on `columns`, and its relative norm on the host."""
        backend, xp, family, r = self.backend, self.backend.xp, self.family, self.rank
        theta, phi = (backend.asarray(w[samples]) for w in (family.weights, family.load_weights))
        m, q = theta.shape
        with np.errstate(all="ignore"):
            y = backend.zeros((m, 0))
            if r:
                matrices = xp.reshape(theta @ xp.reshape(self.projected, (q, r * r)), (m, r, r))
                y = backend.solve(matrices, (phi @ self.projected_loads.mT)[:, :, None])[:, :, 0]
            used = xp.reshape(y[:, :, None] * theta[:, None, :], (m, r * q))
            dtype = xp.result_type(phi, used)
            weights = xp.concat([backend.cast(phi, dtype), -backend.cast(used, dtype)], axis=1)
            sizes = backend.norm(backend.matmul(columns[:, : phi.shape[1]], phi.mT), 0)
            weights = weights / xp.where(sizes > 0, sizes, xp.ones_like(sizes))[:, None]
            errors = to_numpy(backend.norm(backend.matmul(columns, weights.mT), 0))
        return y, weights, np.where(np.isfinite(errors), errors, np.inf)

    def pieces(self, samples: Array) -> list[Array]:
        """Samples in groups whose dense systems take bounded memory."""
        step = max(
            1, max(self.backend.chunk_bytes(), 1 << 23) // (16 * (self.rank**2 + SKETCH_ROWS))
        )
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def solve(self, samples: Array) -> tuple[Array, Array]:
        """Coordinates (samples, rank) and true relative residuals."""
        y, _, errors = self._solve(samples, self.triangle)
        return y, np.where(self.excluded[samples], np.inf, errors)

    @property
    def basis(self) -> Array:
        return self.vectors[: self.rank, :]

    @property
    def triangle(self) -> Array:
        """‖W z‖ = ‖R z‖ for W = QR, with none of the cancellation of a Gram matrix."""
        if self._triangle is None:
            backend, xp, n = self.backend, self.backend.xp, self.family.size
            images = xp.reshape(self.images[: self.rank, ...], (self.rank * len(self.operators), n))
            width = self.loads.shape[0] + images.shape[0]
            factors = [
                backend.triangular_factor(xp.concat([self.loads[:, chunk], images[:, chunk]]).mT)
                for chunk in backend.chunks(n, 8 * width, at_least=16 * width)
            ]
            self._triangle = backend.triangular_factor(xp.concat(factors))
        return self._triangle

    # Growth

    def train(self, samples: Array) -> None:
        """Grow until these samples meet the tolerance, or until direct solves would be cheaper."""
        limit = min(MAX_RANK, self.family.size, self.rank + 20 * len(samples))
        failing, training = samples, samples[:0]
        while len(failing := failing[~self.excluded[failing]]):
            chosen = np.unique(np.linspace(0, len(failing) - 1, TRAINING_SAMPLES).astype(int))
            training = np.union1d(training[-TRAINING_SAMPLES:], failing[chosen])
            if not self._fit(training, limit):
                return
            errors = [self._solve(piece, self.sketched)[2] for piece in self.pieces(samples)]
            failing = samples[np.concatenate(errors) > 0.7 * self.rtol]

    def _fit(self, training: Array, limit: int) -> bool:
        history: list[float] = []
        since_anchor = refusals = 0
        while len(training := training[~self.excluded[training]]):
            _, weights, errors = self._solve(training, self.sketched)
            if errors.max() <= 0.2 * self.rtol:
                break
            history.append(min([errors.max(), *history]))
            floor = len(history) > 3 * PATIENCE and history[-3 * PATIENCE] < min(
                1e-4, 2 * history[-1]
            )
            if self.rank >= limit or floor or refusals > 3:
                return False
            worst = training[errors.argmax()]
            slow = since_anchor >= PATIENCE and history[-1] * PROGRESS > history[-PATIENCE]
            if slow or not self.anchors:
                middle = self._distances(training, self.places[training].mean(axis=0)).argmin()
                sample = worst if self.anchors else training[middle]
                if any(sample == known for known, _ in self.anchors) or not self._anchor(sample):
                    self.excluded[sample], refusals = True, refusals + 1
                    continue
                since_anchor = 0
            nearest = np.argmin(
                [self._distances(training, self.places[s]) for s, _ in self.anchors], axis=0
            )
            self.excluded[training[np.isinf(errors)]] = True
            anchor = nearest[errors.argmax()]
            near = np.flatnonzero((nearest == anchor) & np.isfinite(errors))
            if len(near):
                residuals = self._dominant_residuals(
                    self.backend.take(weights, self.backend.asarray(near))
                )
                if not self._extend(self.anchors[anchor][1](residuals)):
                    return False
            since_anchor += 1
        return True

    def _distances(self, samples: Array, place: Array) -> Array:
        return np.linalg.norm(self.places[samples] - place, axis=1)

    def _anchor(self, sample: int) -> bool:
        weights = self.family.weights[sample]
        # The lossless twin of a lossy sample may sit on a resonance. A little beside it is as good.
        beside = weights.real * (1 + 1e-3 * np.arange(len(weights)))
        for attempt in (
            [weights] if not self.is_real else [weights.real, beside][: 1 + weights.imag.any()]
        ):
            try:
                inverse = invert(self.family.at(attempt), self.chain)
            except FallbackError:
                raise
            except SolveError:
                continue
            self.anchors = [*self.anchors[1 - KEPT_FACTORIZATIONS :], (sample, inverse)]
            return True
        return False

    def _dominant_residuals(self, weights: Array) -> Array:
        """A few columns that span most of the residuals with these weights."""
        backend, xp = self.backend, self.backend.xp
        if self.is_real and backend.is_complex(weights):
            weights = xp.concat([xp.real(weights), xp.imag(weights)])
        sketched = self.sketched @ weights.mT
        values, vectors = np.linalg.eigh(to_numpy(backend.conj(sketched).mT @ sketched))
        leading = vectors[:, values >= 1e-2 * values[-1]][:, -WIDEST_STEP:]
        mixed, n_loads = backend.asarray(leading.T.copy()) @ weights, self.loads.shape[0]
        images = xp.reshape(
            self.images[: self.rank, ...], (mixed.shape[1] - n_loads, self.family.size)
        )
        return (mixed[:, :n_loads] @ self.loads + mixed[:, n_loads:] @ images).mT

    def _extend(self, columns: Array) -> bool:
        backend, xp, r = self.backend, self.backend.xp, self.rank
        new = backend.cast(columns / backend.norm(columns, 0), self.dtype).mT
        for smallest in (1e-26, 0.25):
            new = new - backend.conj(backend.conj(new) @ self.basis.mT) @ self.basis
            values, vectors = np.linalg.eigh(to_numpy(backend.conj(new) @ new.mT))
            kept = values > max(smallest, 1e-14 * values[-1])
            if not kept.any():
                return False
            new = backend.asarray((vectors[:, kept] / np.sqrt(values[kept])).T.copy()) @ new
        top, q = r + new.shape[0], len(self.operators)
        if top > self.vectors.shape[0]:
            self.vectors, self.images = (
                self._enlarged(x, max(64, 2 * top)) for x in (self.vectors, self.images)
            )
        self.vectors[r:top, :] = new
        for i, operator in enumerate(self.operators):
            self.images[r:top, i, :] = backend.cast(operator.apply(new.mT).mT, self.dtype)
        self.rank, self._triangle = top, None
        images = xp.reshape(self.images[r:top, ...], (-1, self.family.size))
        projected = backend.empty((q, top, top), self.dtype)
        projected[:, :r, :r] = self.projected
        right = xp.reshape(backend.conj(self.basis @ backend.conj(images).mT), (top, -1, q))
        projected[:, :, r:] = xp.permute_dims(right, (2, 0, 1))
        if self.is_real and all(operator.symmetric for operator in self.operators):
            projected[:, r:, :r] = xp.permute_dims(right[:r, ...], (2, 1, 0))
        elif r:
            below = xp.reshape(self.images[:r, ...], (r * q, -1)) @ backend.conj(new).mT
            projected[:, r:, :r] = xp.permute_dims(xp.reshape(below, (r, q, -1)), (1, 2, 0))
        self.projected = projected
        self.projected_loads = xp.concat([self.projected_loads, backend.conj(new) @ self.loads.mT])
        self.sketched = xp.concat([self.sketched, backend.apply(self.sketch, images.mT)], axis=1)
        return True

    def _enlarged(self, array: Array, capacity: int) -> Array:
        larger = self.backend.empty((capacity, *array.shape[1:]), self.dtype)
        larger[: self.rank, ...] = array[: self.rank, ...]
        return larger
