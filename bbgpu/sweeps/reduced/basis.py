"""A reduced basis, grown greedily from a few factorizations.

Each step solves the projected problem at some training samples, and applies the nearest
factorization to their largest residuals. For one parameter this is a rational Krylov method. The
corrections also show how large an error goes with a backward error, and so bound the solutions'.
"""

from typing import NamedTuple

import numpy as np

from bbgpu.solvers.direct.routes import Direct
from bbgpu.solvers.orthonormal import orthonormalized
from bbgpu.systems.affine import AffineSystem
from bbgpu.systems.factorization import ROUNDOFF, Factorization
from bbgpu_backends import Array, FallbackError, SolveError, SolverChain, to_numpy

from .conditioning import keep_their_digits, stay_regular
from .estimator import BUCKETS, NORM_ROWS, ResidualEstimate, ResidualEstimator

# Beyond this rank, a sample's dense solve costs more than its sparse factors.
MAX_RANK = 600
# The residuals of so many samples are watched while the basis grows.
TRAINING_SAMPLES = 48
# The latest expansion points whose factors are kept, which bounds the memory.
KEPT_FACTORIZATIONS = 4
PATIENCE = 10  # steps that must gain `PROGRESS`, or else a new factorization is made
PROGRESS = 100
# The most vectors that one step adds.
WIDEST_STEP = 8
ERROR_ALLOWED = 10  # times rtol, in the solution
AS_GOOD_AS_DIRECT = 2e-14  # a sketched backward error


class ReducedSolutions(NamedTuple):
    """Reduced solutions for some samples. Errors and `ok` are on the host."""

    y: Array  # (samples, rank)
    residuals: Array
    backward_errors: Array
    ok: Array
    error_estimates: Array | None  # (samples, rank): by how much each coordinate may be off


class ReducedBasis:
    """An orthonormal basis for an affine system, with its operators projected on it.

    It works on the equilibrated system, and stores vectors as rows.
    """

    def __init__(self, affine: AffineSystem, chain: SolverChain, rtol: float, limit: float) -> None:
        """`limit` is the rank at which direct solves would have been as fast."""
        self.limit = int(min(MAX_RANK, limit, affine.size))
        self.tried: set[tuple[int, float]] = set()  # as a worker is asked again and again
        self.affine = affine
        self.chain = chain
        self.rtol = rtol
        self.equilibration = affine.typical_equilibration()
        backend = affine.backend
        self.backend = affine.backend
        self.operators = [x if x.is_compiled else x.assembled() for x in affine.operators]
        # With a small loss, the lossless matrix preconditions as well at a quarter of the cost.
        self.is_real = not any(operator.is_complex for operator in self.operators) and bool(
            (abs(affine.weights.imag) <= 0.1 * abs(affine.weights)).all()
        )
        self.dtype = backend.xp.float64 if self.is_real else backend.xp.complex128
        self.rank = 0
        n = affine.size
        q = len(self.operators)
        self.expansion_points: list[tuple[int, Factorization]] = []
        self.loads = backend.cast((affine.loads * self.equilibration.left).mT, self.dtype)
        self.estimator = ResidualEstimator(affine, self.loads)
        self.vectors = backend.empty((0, n), self.dtype)
        self.images = backend.empty((0, q, n), self.dtype)
        self.peaks = np.zeros((len(self.equilibration.bounds), 0))  # of each unknown in each vector
        self.projected = backend.empty((q, 0, 0), self.dtype)
        self.projected_loads = backend.empty((0, self.loads.shape[0]), self.dtype)
        self.amplifications: list[float] = []  # error over backward error, as seen in each step
        # Whether a direct solve gets the plain residual below rtol, which depends on the units.
        self.residual_counts = True
        self._triangle: Array | None = None
        spread = np.ptp(affine.weights.real, axis=0) + np.ptp(affine.weights.imag, axis=0)
        self.places = affine.weights / np.where(spread > 0, spread, 1)
        # With a term switched off the matrix may be singular in a way that no load reveals.
        self.excluded = ((affine.weights == 0) & (spread > 0)).any(axis=1)

    # The projected problem

    def _project(self, samples: Array) -> tuple[Array, Array, ResidualEstimate]:
        """Solve the projected systems.

        Returns the coordinates, the residuals as weights on the estimator's columns, and their
        sizes.
        """
        backend = self.backend
        xp = self.backend.xp
        affine = self.affine
        r = self.rank
        theta, phi = (backend.asarray(w[samples]) for w in (affine.weights, affine.load_weights))
        m, q = theta.shape
        with np.errstate(all="ignore"):
            y = backend.zeros((m, 0))
            if r:
                matrices = xp.reshape(theta @ xp.reshape(self.projected, (q, r * r)), (m, r, r))
                y = backend.solve(matrices, (phi @ self.projected_loads.mT)[:, :, None])[:, :, 0]
            used = xp.reshape(y[:, :, None] * theta[:, None, :], (m, r * q))
            weights = backend.joined([phi, -used], axis=1)
            return y, weights, self.estimator.estimate(samples, y, weights)

    def _errors(self, estimate: ResidualEstimate) -> Array:
        """An estimate of each solution's relative error."""
        return max(self.amplifications[-PATIENCE // 2 :], default=1e8) * estimate.backward_errors

    def _scores(self, estimate: ResidualEstimate, residuals: Array) -> Array:
        """For each sample, the measure of error that must be below rtol."""
        errors = np.maximum(self._errors(estimate) / ERROR_ALLOWED, estimate.backward_errors)
        errors = np.where(
            estimate.backward_errors <= AS_GOOD_AS_DIRECT, estimate.backward_errors, errors
        )
        scores = np.maximum(errors, residuals) if self.residual_counts else errors
        return np.where(np.isfinite(scores), scores, np.inf)

    def groups(self, samples: np.ndarray) -> list[np.ndarray]:
        """Split samples into groups whose dense systems take bounded memory."""
        bytes_each = 16 * (self.rank**2 + 2 * (NORM_ROWS + BUCKETS))
        step = max(1, max(self.backend.chunk_bytes(), 1 << 23) // bytes_each)
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def solve(self, samples: Array) -> ReducedSolutions:
        """Solve some samples in the basis, and accept them on their true residuals and error
        estimates.
        """
        backend = self.backend
        n_loads = self.loads.shape[0]
        triangle = self._triangular_factor()
        y, weights, estimate = self._project(samples)
        with np.errstate(all="ignore"):
            loads = backend.norm(backend.matmul(triangle[:, :n_loads], weights[:, :n_loads].mT), 0)
            left = backend.norm(backend.matmul(triangle, weights.mT), 0)
            residuals = to_numpy(left / backend.safe_divisor(loads))
            # The error looks like the basis vectors, each scaled to the solution.
            heights = (self.peaks[:, None, :] / estimate.peaks[:, :, None]).max(axis=0)
            error_estimates = (
                np.maximum(self._errors(estimate), np.finfo(float).eps)[:, None] / heights
            )
        ok = (self._scores(estimate, residuals) <= self.rtol) & ~self.excluded[samples]
        # The projected matrices have rounding of their own, which these residuals do not show.
        rounding = np.maximum(estimate.backward_errors, ROUNDOFF)
        ok &= keep_their_digits(rounding * estimate.cancellations, self.rtol)
        return ReducedSolutions(y, residuals, estimate.backward_errors, ok, error_estimates)

    @property
    def basis(self) -> Array:
        return self.vectors[: self.rank, :]

    def expand(self, y: Array) -> Array:
        """Turn rows of reduced coordinates into columns on the free dofs."""
        return self.backend.matmul(self.basis.mT, y.mT) * self.equilibration.right

    def reduce_rows(self, rows: Array) -> Array:
        return (rows * self.equilibration.right.mT) @ self.basis.mT

    def _triangular_factor(self) -> Array:
        """R of the loads and images W = QR.

        Then ‖W z‖ = ‖R z‖, without a Gram matrix's cancellation.
        """
        if self._triangle is None:
            backend = self.backend
            xp = self.backend.xp
            n = self.affine.size
            left = self.equilibration.left
            images = xp.reshape(self.images[: self.rank, ...], (self.rank * len(self.operators), n))
            width = self.loads.shape[0] + images.shape[0]

            def factor(chunk: slice) -> Array:
                rows = xp.concat([self.loads[:, chunk], images[:, chunk]]).mT
                return backend.triangular_factor(rows / left[chunk, :])

            factors = backend.run_all(factor, backend.chunks(n, 8 * width, at_least=16 * width))
            self._triangle = backend.triangular_factor(xp.concat(factors))
        return self._triangle

    # Growth

    def train(self, samples: np.ndarray, rtol: float) -> None:
        """Grow until these samples meet a tolerance, or until direct solves would be cheaper."""
        task = (hash(samples.tobytes()), rtol)
        if task in self.tried:
            return
        self.tried.add(task)
        limit = min(self.limit, self.rank + 20 * len(samples))
        failing = samples[~self.excluded[samples]]
        training = samples[:0]
        while len(failing):
            chosen = np.unique(np.linspace(0, len(failing) - 1, TRAINING_SAMPLES).astype(int))
            training = np.union1d(training[-TRAINING_SAMPLES:], failing[chosen])
            if not self._fit(training, limit, rtol):
                return
            estimates = (self._project(piece)[2] for piece in self.groups(samples))
            scores = np.concatenate([self._scores(x, x.residuals) for x in estimates])
            failing = samples[(scores > 0.7 * rtol) & ~self.excluded[samples]]

    def _fit(self, training: np.ndarray, limit: int, rtol: float) -> bool:
        """Grow until the training samples meet a tolerance. Returns False at the limit or a stall.

        If progress is slow, the worst sample is factorized as a new expansion point.
        """
        history: list[float] = []
        steps_at_point = 0
        refusals = 0
        while not self.excluded[training].all():
            training = training[~self.excluded[training]]
            _, weights, estimate = self._project(training)
            scores = self._scores(estimate, estimate.residuals)
            if scores.max() <= 0.2 * rtol:
                break
            history.append(min([scores.max(), *history]))
            earlier = history[-3 * PATIENCE] if len(history) > 3 * PATIENCE else np.inf
            has_stalled = earlier < min(1e-4, 2 * history[-1])
            if self.rank >= limit or has_stalled or refusals > 3:
                return False
            slow = steps_at_point >= PATIENCE and history[-1] * PROGRESS > history[-PATIENCE]
            if slow or not self.expansion_points:
                middle = self._distances(training, self.places[training].mean(axis=0)).argmin()
                sample = training[scores.argmax() if self.expansion_points else middle]
                if any(
                    sample == known for known, _ in self.expansion_points
                ) or not self._add_expansion_point(sample):
                    self.excluded[sample] = True
                    refusals = refusals + 1
                    continue
                steps_at_point = 0
                scores = np.where(self.excluded[training], 0, scores)
            nearest = np.argmin(
                [self._distances(training, self.places[s]) for s, _ in self.expansion_points],
                axis=0,
            )
            self.excluded[training[np.isinf(scores)]] = True
            point = nearest[scores.argmax()]
            near = np.where((nearest == point) & np.isfinite(scores), scores, 0)
            if near.any() and not self._step(
                self.expansion_points[point][1], weights, estimate, near
            ):
                return False
            steps_at_point += 1
        return True

    def _distances(self, samples: Array, place: Array) -> Array:
        return np.linalg.norm(self.places[samples] - place, axis=1)

    def _add_expansion_point(self, sample: int) -> bool:
        """Factorize at a sample, as a new expansion point. Returns False if it is singular."""
        weights = self.affine.weights[sample]
        rhs = self.affine.rhs(np.array([sample]))
        spare = None
        last = self.expansion_points[-1][1].inverse.sparse if self.expansion_points else None
        if last and last.solver.on_device:
            # A new plan would cost more than these factors are worth.
            spare = self.expansion_points.pop()[1]
        # Without its loss, a sample may sit on a resonance. A little beside it is as good.
        beside = weights.real * (1 + 1e-3 * np.arange(len(weights)))
        for attempt in (
            [weights.real, beside][: 1 + weights.imag.any()] if self.is_real else [weights]
        ):
            try:
                factors = Direct().invert(self.affine.at(attempt), self.chain, spare)
                if self.rank:
                    factors.probed()
                else:
                    self.residual_counts = factors.solve(rhs).residuals[0] <= 0.1 * self.rtol
            except FallbackError:
                raise
            except SolveError:
                continue
            if not self.rank:
                self._exclude_far_from(weights, float(factors.inverse_norms[0]))
            self.expansion_points = [
                *self.expansion_points[1 - KEPT_FACTORIZATIONS :],
                (sample, factors),
            ]
            return True
        return False

    def _exclude_far_from(self, weights: np.ndarray, inverse_norm: float) -> None:
        """Exclude the samples in which a term is so much weaker that they may be singular."""
        is_used = weights != 0
        ratios = abs(self.affine.weights[:, is_used] / weights[is_used])
        self.excluded |= ~stay_regular(inverse_norm, ratios.min(axis=1), ratios.max(axis=1))

    def _step(
        self, factors: Factorization, weights: Array, estimate: ResidualEstimate, scores: Array
    ) -> bool:
        """Add the corrections for a few combinations that span most of the residuals."""
        backend = self.backend
        xp = self.backend.xp
        worst = int(scores.argmax())
        which = int(scores[worst] != estimate.residuals[worst])  # the sketch that decides
        near = backend.asarray(np.flatnonzero(scores))
        lengths = backend.safe_divisor(
            backend.take(backend.norm(estimate.sketches[which], 0), near)
        )
        weights = (
            backend.take(weights, near) * (backend.asarray(scores[scores > 0]) / lengths)[:, None]
        )
        if self.is_real and backend.is_complex(weights):
            weights = xp.concat([xp.real(weights), xp.imag(weights)])
        sketched = self.estimator.columns[which] @ weights.mT
        values, vectors = np.linalg.eigh(to_numpy(backend.conj(sketched).mT @ sketched))
        leading = vectors[:, values >= 1e-2 * values[-1]][:, -WIDEST_STEP:]
        mixed = backend.asarray(leading.T.copy()) @ weights
        n_loads = self.loads.shape[0]
        images = xp.reshape(
            self.images[: self.rank, ...], (mixed.shape[1] - n_loads, self.affine.size)
        )
        residuals = (mixed[:, :n_loads] @ self.loads + mixed[:, n_loads:] @ images).mT
        corrections = factors(residuals / self.equilibration.left)
        if self.rank and estimate.peaks[:, worst].all():
            local = (
                xp.abs(self.estimator.columns[1] @ mixed.mT)
                / estimate.allowed[:, worst : worst + 1]
            )
            peaks = self.equilibration.peaks(corrections)
            errors = (peaks / estimate.peaks[:, worst, None]).max(axis=0)
            self.amplifications.append(
                (errors / to_numpy(backend.safe_divisor(backend.peaks(local)))).max()
            )
        return self._extend(corrections / self.equilibration.right)

    def _extend(self, columns: Array) -> bool:
        """Orthonormalize columns into the basis, and extend the projections.

        False if none is new.
        """
        backend = self.backend
        xp = self.backend.xp
        r = self.rank
        q = len(self.operators)
        new = orthonormalized(
            backend, backend.cast(columns, self.dtype), self.basis, drop=1e-13
        ).vectors
        top = r + new.shape[1]
        if top == r:
            return False
        if top > self.vectors.shape[0]:
            self.vectors, self.images = (
                self._enlarged(x, max(64, 2 * top)) for x in (self.vectors, self.images)
            )
        self.vectors[r:top, :] = new.mT
        unscaled = new * self.equilibration.right
        for i, operator in enumerate(self.operators):
            image = operator.apply(unscaled) * self.equilibration.left
            self.images[r:top, i, :] = backend.cast(image.mT, self.dtype)
        self.rank = top
        self._triangle = None
        tests = backend.conj(new)
        images = xp.reshape(self.images[r:top, ...], (-1, self.affine.size))
        projected = backend.empty((q, top, top), self.dtype)
        projected[:, :r, :r] = self.projected
        right = xp.reshape(backend.conj(self.basis @ backend.conj(images).mT), (top, -1, q))
        projected[:, :, r:] = xp.permute_dims(right, (2, 0, 1))
        if self.is_real and all(operator.symmetric for operator in self.operators):
            projected[:, r:, :r] = xp.permute_dims(right[:r, ...], (2, 1, 0))
        elif r:
            below = xp.reshape(self.images[:r, ...], (r * q, -1)) @ tests
            projected[:, r:, :r] = xp.permute_dims(xp.reshape(below, (r, q, -1)), (1, 2, 0))
        self.projected = projected
        self.projected_loads = xp.concat([self.projected_loads, tests.mT @ self.loads.mT])
        self.peaks = np.hstack([self.peaks, self.equilibration.peaks(unscaled)])
        self.estimator.extend(unscaled, images.mT)
        return True

    def _enlarged(self, array: Array, capacity: int) -> Array:
        larger = self.backend.empty((capacity, *array.shape[1:]), self.dtype)
        larger[: self.rank, ...] = array[: self.rank, ...]
        return larger
