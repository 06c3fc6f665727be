"""The search for modes that cannot be counted: shift after shift, until no better one can hide.

A few Krylov steps at a shift resolve the eigenvalues near it, and show how far it is to the next
ones. Those of a PML or of a conductor's inside are passed over. The samples of a chunk take their
steps together, each at its own shift.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.forms.terms import ElementMatrices, Term
from bbgpu.solvers.direct.routes import Direct
from bbgpu.solvers.eigen.lockstep import Lockstep
from bbgpu.solvers.eigen.pairs import peak_phases
from bbgpu.solvers.eigen.search import ACCEPTED
from bbgpu.spaces import Report
from bbgpu.sweeps.chunking import Spares
from bbgpu.sweeps.modes.pencils import ChunkPencil, Spectrum
from bbgpu.sweeps.modes.verdict import RESIDUAL, ROUNDING
from bbgpu.systems.factors import refine
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import Parts, combined
from bbgpu_backends import Array, Origin, SolveError

from .guide import Guide
from .outlook import Outlook, outlook
from .territory import Area, Territory, index_rank
from .traits import COPIES, Traits

# Relative residuals of Ritz pairs: enough to tell what they are, and to keep them.
SEEN, RESOLVED = 1e-4, 1e-10
SURE = 0.9  # of the distance to the nearest eigenvalue that is neither
NOISE = 1e-9  # of the largest Ritz value
MOST_SHIFTS = 40
VECTORS = 150  # that a sample holds
MOSTLY, LARGELY = 0.75, 0.3  # shares of |E_t|² in conductors and in the PML


class Mode(NamedTuple):
    square: complex  # of the index
    rank: float
    vector: Array


class Quest:
    """The state of one sample's search."""

    def __init__(self, guide: Guide, sample: int, k: int) -> None:
        self.k, self.modes, self.guide = k, list[Mode](), guide
        self.view: Outlook = outlook(
            guide.section, sample, guide.wavenumbers[sample], guide.is_lossless
        )
        areas, self.shift = self.view.areas, self.view.start
        if (target := guide.target) is not None:
            far = 1e18 * (abs(target) + abs(self.shift))
            up = 0 if guide.is_real and not target.imag else far
            # A guess may be exact, and a shift that is exact would be singular.
            areas, self.shift = [Area(-far, far, -up, up)], target * (1 + 1e-4)
            self.shift = self.shift or 1e-4 * self.view.start.real
        self.territory = Territory(areas, target)

    @property
    def is_over(self) -> bool:
        return not len(self.territory.cells)

    def propagates(self, squares: np.ndarray) -> np.ndarray:
        if self.guide.target is not None:
            return np.ones(len(squares), bool)
        if self.guide.is_lossless:
            return (squares.real > 0) & (abs(squares.imag) <= 1e-7 * squares.real)
        return np.asarray((squares.real > -abs(squares.imag)) | (abs(squares) < self.view.line))

    def note(self, modes: list[Mode], radius: float, obstacles: np.ndarray) -> None:
        self.modes = sorted(self.modes + modes, key=_merit)
        worst = self.modes[self.k - 1].rank if len(self.modes) >= self.k else -np.inf
        self.territory.clear(self.shift, radius, obstacles, worst)

    def found(self) -> list[Mode]:
        """Those that nothing hidden can outrank, by falling index."""
        sure = [x for x in self.modes[: self.k] if x.rank >= self.territory.best]
        return sorted(sure, key=lambda x: (-_rounded(x.square), -_rounded(x.square.real, False)))


def _rounded(square: complex, as_index: bool = True) -> float:
    """So that copies keep their order."""
    value = float(index_rank(np.array(square))) if as_index else square.real
    return float(f"{value:.9e}") * (abs(value) > 1e-7 * abs(square) ** 0.5)


def _merit(mode: Mode) -> float:
    return -mode.rank


class Survey:
    def __init__(self, guide: Guide, chunk: Chunk, k: int, spares: Spares | None = None) -> None:
        """Without `spares` it is for one sample, and may take any solver."""
        self.guide, self.chunk, self.k, self.spares = guide, chunk, k, spares
        own = None if spares else guide.coordinates_of(int(chunk.samples[0]))
        self.pencil = pencil = ChunkPencil(guide, chunk, own).collapsed()
        self.backend, self.squares = guide.backend, guide.wavenumbers[chunk.samples] ** 2
        self.n_modes = pencil.coordinates.null_spaces[0].size
        self.is_complex = self.has_complex_shifts(guide)
        # With loads that vanish on gradients, β = 0 is no eigenvalue of the inverse.
        parts = pencil.mass.parts
        rows = {(0, j): parts[0, j] for j in (0, 1) if (0, j) in parts}
        self.load = Operator(pencil.coordinates, rows, False, False, guide.batch or 1)
        if not guide.section.is_mixed:
            self.load = self.load.replaced(parts=rows | combined((-1, self._slopes(parts[0, 0]))))
        if not spares:
            self.load = self.load.assembled()
        self.origin, self.steps = Origin("", "", "", 0), 0

    @staticmethod
    def has_complex_shifts(guide: Guide) -> bool:
        return not guide.is_real or bool(guide.target and guide.target.imag)

    def _slopes(self, metric: ElementMatrices) -> Parts:
        """(w, grad φ')."""
        blocks = self.backend.matmul(self.guide.gradient.mT, metric.blocks)
        return {(1, 0): ElementMatrices(self.backend, [(1, Term(blocks, None))], metric.samples)}

    @contextmanager
    def _inverse(self, operator: Operator) -> Iterator[Callable[[Array], Array]]:
        if self.spares is None:
            factors = Direct(allow_singular=True).invert(operator, self.guide.chain)
            yield factors
            self.origin = factors.inverse.origin
            return
        with self.spares.inverse(operator) as inverse:
            self.origin = inverse.origin
            if self.guide.section.is_mixed:  # the pivots of curl E are regularized
                yield lambda b: refine(operator, inverse, b, 0)[0]
            else:
                yield inverse.solve

    def spectra(self) -> list[Spectrum | SolveError]:
        width, enough = min(2, self.n_modes), self.k * (1 + (self.guide.polarization is not None))
        while True:
            quests = [Quest(self.guide, i, self.k) for i in self.chunk.samples.tolist()]
            for _ in range(MOST_SHIFTS + self.k):
                self._visit(quests, width)
                if all(x.is_over for x in quests):
                    break
                for quest in (x for x in quests if not x.is_over):
                    quest.shift = quest.territory.next_shift()
            # A block of vectors sees no more copies than it is wide.
            if width >= enough or max(map(_most_copies, quests)) < width:
                return self._checked([x.found() for x in quests])
            width = min(2 * width, enough, self.n_modes)

    def _visit(self, quests: list[Quest], width: int) -> None:
        backend, xp, n = self.backend, self.backend.xp, self.pencil.coordinates.size
        shifts = np.array([x.shift for x in quests])
        operator = self.pencil.shifted(-self.squares * (shifts if self.is_complex else shifts.real))
        noise = xp.repeat(xp.reshape(backend.noise(n * width), (n, width)), len(quests), axis=1)
        noise = backend.cast(noise, xp.complex128 if operator.is_complex else xp.float64)
        most = min(16 * width + 4 * min(self.k, 10), self.n_modes)
        scale, done = self.pencil.measure(False).sizes.right, 0
        with self._inverse(operator) as solve:
            krylov = Lockstep(backend, (solve, self.load.apply), noise, scale, most + width, False)
            krylov.is_careful = True
            for steps in sorted({min(7 * width, most), most}):
                self._examine(quests, krylov, steps)
                self.steps, done = self.steps + steps - done, steps
                if all(x.is_over for x in quests):
                    return

    def _examine(self, quests: list[Quest], krylov: Lockstep, steps: int) -> None:
        inverses, errors, weights, is_finite = krylov.ritz(steps)
        if not (is_finite | ~self.pencil.ok).all():
            raise SolveError("the search for modes met NaN or infinity")
        errors = np.where(abs(inverses) > NOISE * abs(inverses).max(1, keepdims=True), errors, 1)
        offsets = -1 / (inverses * self.squares[:, None])
        squares = np.array([x.shift for x in quests])[:, None] + offsets
        is_new = np.array(
            [
                (e <= SEEN) & x.propagates(own) & ~x.territory.is_cleared(own) & (not x.is_over)
                for x, e, own in zip(quests, errors, squares, strict=True)
            ]
        )
        distances = abs(offsets) / (1 + errors.clip(max=0.1))
        is_new &= distances <= np.where(errors > SEEN, distances, np.inf).min(1, keepdims=True)
        order = np.argsort(~is_new, axis=1, kind="stable")[:, : is_new.sum(axis=1).max()]
        is_wanted, vectors = np.zeros(is_new.shape, bool), None
        if order.size:
            chosen = np.take_along_axis(weights, order[:, None, :], axis=2)
            own = np.take_along_axis(np.where(is_new, squares, np.nan), order, axis=1)
            traits = Traits(
                self.guide, self.chunk, self.pencil.coordinates.expand(krylov.vectors(chosen))
            )
            mixtures = traits.mixtures(own, self.pencil.mass.parts)
            np.put_along_axis(is_wanted, order, self._are_wanted(quests, traits, own, mixtures), 1)
            vectors = krylov.vectors(chosen @ mixtures)
        is_open = (errors > SEEN) | (is_wanted & (errors > RESOLVED))
        for i, quest in enumerate(quests):
            if quest.is_over:
                continue
            radius = SURE * distances[i, is_open[i]].min(initial=np.inf)
            if steps < self.n_modes:  # what has not turned up at all is at least this far
                radius = min(radius, SURE * distances[i].max())
            kept = np.flatnonzero((is_wanted[i] & (abs(offsets[i]) < radius))[order[i]])
            values = _with_equal_copies(squares[i, order[i, kept]])
            modes = [
                Mode(value, rank, vectors[:, j * len(quests) + i] * 1.0)  # type: ignore[index]
                for j, value, rank in zip(
                    kept.tolist(), values, quest.territory.rank(values), strict=True
                )
            ]
            nearest = np.argsort(distances[i, is_open[i]])[:6]
            quest.note(modes, radius, squares[i, is_open[i]][nearest])

    def _are_wanted(
        self, quests: list[Quest], traits: Traits, squares: np.ndarray, mixtures: np.ndarray
    ) -> np.ndarray:
        guide, frame = self.guide, self.guide.section.frame
        wanted = ~np.isnan(squares) & traits.have_polarization(mixtures)
        if guide.target is not None:
            return wanted
        if (conductors := np.stack([x.view.conductors for x in quests], axis=1)).any():
            wanted &= traits.on_triangles(conductors) < MOSTLY
        if not frame.layers:
            return wanted
        shares, cladding = traits.in_pml(mixtures), np.array([[x.view.cladding] for x in quests])
        wanted &= shares < LARGELY
        is_doubtful = wanted & (shares > frame.least_share) & (squares.real <= cladding.real)
        if is_doubtful.any() and guide.is_symmetric:
            # What a leaky mode loses hardly depends on the PML. Others lose in proportion to it.
            k2, pencil = (
                self.squares[:, None],
                (self.pencil.stiffness.parts, self.pencil.mass.parts),
            )
            changes = abs(traits.sensitivities(-k2 * squares, pencil)) / k2 + 1e-8 * abs(squares)
            is_doubtful &= ~(changes < LARGELY * (squares.imag - cladding.imag))
        return np.asarray(wanted & ~is_doubtful)

    def _checked(self, found: list[list[Mode]]) -> list[Spectrum | SolveError]:
        """With their true residuals. A mode that is missing is zero."""
        backend, xp, pencil, k = self.backend, self.backend.xp, self.pencil, self.k
        is_found = np.arange(k) < np.array([[len(x)] for x in found])
        filler = backend.noise(pencil.coordinates.size)
        columns = [
            (x[j].vector if j < len(x) else filler)[:, None] for j in range(k) for x in found
        ]
        squares = np.array(
            [[x.square for x in own] + [*-np.arange(len(own), k) - 1e99] for own in found]
        )
        values = -self.squares[:, None] * squares
        vectors = backend.joined(columns, axis=1)
        if self.guide.is_real and (abs(values.imag) <= 1e-7 * abs(values)).all():
            phases = backend.asarray(peak_phases(backend, vectors).conj())
            vectors, values = backend.real(vectors * phases), values.real
        pairs = pencil.measure(False)(vectors, values.T.ravel(), mixing=False)[0]
        residuals, errors = (np.reshape(x, (k, -1)).T * is_found for x in pairs[2:])
        local = pencil.coordinates.expand(pairs.vectors * backend.asarray(is_found.T.ravel() * 1.0))
        limit, results = RESIDUAL if self.spares else ACCEPTED, list[Spectrum | SolveError]()
        origin, fallbacks = self.origin, tuple(self.guide.chain.fallbacks)
        report = Report(
            "survey", origin.solver, origin.device, 0.0, 0.0, self.steps, fallbacks, origin.size
        )
        for i, sample in enumerate(self.chunk.samples.tolist()):
            if not (pencil.ok[i] and ((residuals[i] <= limit) | (errors[i] <= ROUNDING)).all()):
                results.append(
                    SolveError(f"a mode has a relative residual of {residuals[i].max():.1e}")
                )
                continue
            own = {j: xp.asarray(c[:, :, i :: len(found)], copy=True) for j, c in local.items()}
            numbers = np.where(is_found[i], values[i], 0), residuals[i], errors[i]
            results.append(Spectrum(sample, *numbers, own, report, self.guide.is_symmetric))
        return results


def _with_equal_copies(squares: np.ndarray) -> np.ndarray:
    """So that sorting leaves them in their order."""
    return (
        squares[(abs(squares[:, None] - squares) <= COPIES * abs(squares)).argmax(axis=1)]
        if len(squares)
        else squares
    )


def _most_copies(quest: Quest) -> int:
    squares = np.array([x.square for x in quest.modes[: quest.k]], complex)
    return int((squares[:, None] == squares).sum(axis=1).max(initial=0))
