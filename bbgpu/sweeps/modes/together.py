"""Modes of many samples at once, by Krylov steps in lockstep from the nearest solved sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from bbgpu.solvers.eigen.krylov import SAME
from bbgpu.solvers.eigen.lockstep import Lockstep
from bbgpu_backends import Array, Origin, one_blas_thread

from ..chunking import ChunkLayout, attempt, in_rounds, threads_of
from ..reduced.selection import SampleSelector, features
from ..study import Outcome
from .pencils import Pencils, Spectrum
from .verdict import ZERO, Found, Posed, Verdict

TOLERANCE = 1e-9
SPARE = 2  # modes beyond the wanted ones, and vectors in a block, once copies have got in the way
REMEMBERED = 64  # samples, to start from
Solved = tuple[Spectrum | Outcome, Array | None]  # or a failure; and the modes' coordinates


def sample_of(result: Spectrum | Outcome) -> int:
    return result.sample if isinstance(result, Spectrum) else int(result.samples[0])


class Together:
    def __init__(
        self, pencils: Pencils, k: int, spare: int, method: str, first: np.ndarray
    ) -> None:
        """k modes are needed, and `spare` more wanted. One of `first` stands for all samples."""
        self.pencils = pencils
        self.backend = pencils.backend
        self.needed = k
        self.k = k + spare
        self.method = method
        self.layout = ChunkLayout(0, False, 0)
        self.is_prepared = self.has_harmonic_fields = False
        self.extra = 0
        self.steps = 0
        self.setbacks = 0
        self.known: dict[int, np.ndarray] = {}  # eigenvalues, by sample
        for sample in first.tolist() if method == "auto" and (pencils.batch or 1) > 1 else ():
            if attempt(partial(self._prepare, sample)):
                break

    def _prepare(self, sample: int) -> bool:
        pencils = self.pencils
        if pencils.shared() is None:
            return True
        self.verdict = verdict = Verdict(pencils, sample, self.k)
        first = verdict.first
        capacity = self._capacity(SPARE)
        operator = first.pencil.shifted(first.targets)
        self.is_complex = operator.is_complex
        self.dofs = operator.dofs
        arrays = features(pencils.forms, pencils.system.conditions)
        if pencils.sigma is not None and pencils.sigma.ndim:
            arrays.append(pencils.sigma[:, None])
        self.selector = SampleSelector(arrays, pencils.batch or 1)
        self.is_prepared = True
        self.chunks = ChunkLayout.of(operator, 2 * capacity + 8 * self.k)
        is_hindered = verdict.n_gradients and not first.is_countable
        if verdict.can_batch and not is_hindered and verdict.n_modes > 4 * self.k + 30:
            self.layout = self.chunks
        return True

    def _capacity(self, extra: int) -> int:
        wanted = 4 * (self.k + extra) + 36 * (
            1 + extra // 2 + (not self.verdict.first.is_countable)
        )
        return min(wanted, self.verdict.n_modes - 2 * SPARE)

    @property
    def round(self) -> int:
        """The samples that keep all threads busy."""
        return max(1, self.layout.width * threads_of(self.backend))

    def solve(self, samples: np.ndarray, tolerance: float = TOLERANCE) -> Iterator[Solved]:
        """Round by round, so about in order."""
        while len(samples):
            is_blind = self.layout.width and self.verdict.n_gradients and not self.known
            size = 1 if is_blind else self.round
            some = samples[:size]
            samples = samples[size:]
            left = some
            for extra in dict.fromkeys([self.extra, SPARE]):
                if is_blind or not self.layout.width or self.setbacks > 2 or not len(left):
                    break
                tried = len(left)
                for solved in self._round(left, extra, tolerance):
                    left = left[left != solved[0].sample]
                    yield solved
                if extra and 2 * (tried - len(left)) > len(some) > 1:
                    self.extra = extra
            self.setbacks = (self.setbacks + 1) * (len(left) == len(some))
            yield from map(self._alone, left.tolist())

    def _alone(self, sample: int) -> Solved:
        try:
            spectrum, vectors = self.pencils.alone(
                sample, self.needed, self.k - self.needed, self.method
            )
        except Exception as error:
            return Outcome.failure(sample, error), None
        if self.layout.width and vectors.shape[0] == self.dofs.size:
            scale = self.verdict.first.pencil.units[0]
            if self.verdict.n_gradients and (abs(spectrum.values) <= ZERO * scale).any():
                self.has_harmonic_fields = True  # which only a count tells from gradients
            else:
                self._remember(sample, spectrum.values)
        return spectrum, vectors

    def _remember(self, sample: int, values: np.ndarray) -> None:
        self.known[sample] = values
        if len(self.known) > REMEMBERED:
            del self.known[next(iter(self.known))]

    def _round(
        self, samples: np.ndarray, extra: int, tolerance: float
    ) -> list[tuple[Spectrum, Array]]:
        work = partial(self._chunk, extra=extra, tolerance=tolerance)
        solved = []
        with one_blas_thread():
            results = list(in_rounds(self.backend, work, self.layout.split(samples), True))
        for found in (found for _, found in results if found):
            for spectrum, vectors, values in zip(*found, strict=True):
                self._remember(spectrum.sample, values)
                solved.append((spectrum, vectors))
        if solved and extra == self.extra:
            self.steps = min(spectrum.report.iterations for spectrum, _ in solved) - 2
        return solved

    # One chunk

    def _shifts(self, posed: Posed) -> np.ndarray:
        """Where a count will check the result, it is much faster to start amid the wanted modes."""
        pencil = posed.pencil
        sigma = self.pencils.sigma
        if not (self.verdict.is_lowest and posed.is_countable):
            return posed.targets
        if self.known:
            known = np.array(list(self.known), int)
            nearest = known[self.selector.distances(pencil.chunk.samples, known).argmin(axis=1)]
            ends = np.array([np.sort(self.known[i].real)[[0, -1]] for i in nearest.tolist()])
            if sigma is not None and sigma.ndim:
                ends *= (posed.targets / sigma[nearest])[:, None]
        else:
            steps = min(self._capacity(0), self.k + 10)
            with self._krylov(posed, posed.targets, 1, steps) as (krylov, _):
                judge = partial(self._judge, posed, posed.targets, self.k, np.inf)
                inverses = krylov.converge(judge, steps)[0]
            ends = np.sort((posed.targets[:, None] + 1 / inverses).real)[:, [0, -1]]
        low, high = ends.T
        return high - 0.382 * (high - low) - 0.0137 * (abs(high) + pencil.units)

    @contextmanager
    def _krylov(
        self, posed: Posed, shifts: np.ndarray, width: int, capacity: int
    ) -> Iterator[tuple[Lockstep, Origin]]:
        """From random vectors, so that no mode is left out."""
        backend = self.backend
        xp = self.backend.xp
        pencil = posed.pencil
        n = self.dofs.size
        is_lanczos = posed.hermitian and self.verdict.mass_is_full and np.isrealobj(shifts)
        scale = pencil.measure(posed.hermitian).equilibration.right
        noise = xp.repeat(xp.reshape(backend.noise(n * width), (n, width)), len(shifts), axis=1)
        operator = pencil.shifted(shifts)
        with self.verdict.spares.factorize(operator) as factors:
            noise = backend.cast(noise, xp.complex128 if operator.is_complex else xp.float64)
            is_exact = operator.has_diagonal and not operator.bordered
            maps = partial(factors.unchecked, refined=not is_exact), pencil.mass.apply
            yield (
                Lockstep(backend, maps, noise, scale, capacity, is_lanczos),
                factors.inverse.origin,
            )

    def _chunk(self, some: np.ndarray, extra: int, tolerance: float) -> Found:
        verdict = self.verdict
        posed = verdict.posed(self.layout.chunk(some, self.backend))
        if verdict.n_gradients and not posed.is_countable:
            return Found([], [], [])
        # Without a count, only a second vector can show that an eigenvalue has a copy.
        width = min(self.k + extra, 1 + extra if posed.is_countable else 2 + extra)
        shifts = self._shifts(posed)
        wanted = self.k + extra * posed.is_countable
        with self._krylov(posed, shifts, width, self._capacity(extra)) as (krylov, origin):
            judge = partial(self._judge, posed, shifts, wanted, tolerance)
            earliest = max(wanted + 10, self.steps * (extra == self.extra))
            inverses, dofs, ok = krylov.converge(judge, earliest)
        values = shifts[:, None] + 1 / inverses
        if posed.is_countable and np.iscomplexobj(values):
            # Rounding can turn two copies of a real eigenvalue into a complex pair.
            ok &= (abs(values.imag) <= SAME * abs(values))[:, : self.k].all(axis=1)
            values = values.real
            if not self.backend.is_complex(krylov.basis):
                dofs = dofs.real + dofs.imag
        if not posed.is_countable and wanted > width:
            gaps = abs(inverses[:, :, None] - inverses[:, None, :])
            copies = gaps <= SAME * abs(inverses[:, None])
            ok &= ((copies.sum(axis=2) < width) | copies[:, -1]).all(axis=1)
        report = verdict.report(origin, "shift-invert", krylov.done)
        return verdict.judged(posed, values, krylov.vectors(dofs), ok, report)

    def _judge(
        self,
        posed: Posed,
        shifts: np.ndarray,
        wanted: int,
        tolerance: float,
        inverses: np.ndarray,
        errors: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        values = shifts[:, None] + 1 / inverses
        distances = self.verdict.distances(posed, values)
        if (shifts != posed.targets).any():  # then rough Ritz values lie on both sides
            is_rough = errors > 0.1
            if self.verdict.n_gradients:  # and rounding brings gradients back, again and again
                is_rough |= abs(values) <= 3 * errors * abs(shifts[:, None])
            distances = np.where(is_rough, np.inf, distances)
        chosen = np.argsort(distances, axis=1, kind="stable")[:, :wanted]
        errors, distances, values = (
            np.take_along_axis(x, chosen, axis=1) for x in (errors, distances, values)
        )
        # A spare mode matters only if it is nearly a copy of the last one.
        last = values[:, self.k - 1, None]
        is_needed = (np.arange(wanted) < self.k) | (abs(values - last) <= 1e-4 * abs(last))
        return chosen, (((errors <= tolerance) & (distances < np.inf)) | ~is_needed).all(axis=1)
