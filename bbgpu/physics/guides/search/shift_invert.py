"""The search for modes that cannot be counted: shift after shift, until no better one can hide.

A few Krylov steps at a shift resolve the eigenvalues near it, and show how far it is to the next
ones. Those of a PML or of a conductor's inside are passed over. The samples of a chunk take their
steps together, each at its own shift.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.forms.terms import ElementMatrices, Term
from bbgpu.solvers.direct.multifrontal import batched_factors
from bbgpu.solvers.direct.routes import Direct
from bbgpu.solvers.eigen.arnoldi import BlockArnoldi, random_start
from bbgpu.solvers.eigen.pairs import ACCEPTED, ACCURATE, ROUNDING, normalized_pairs, peak_phases
from bbgpu.sweeps.modes.eigenproblem import Spectrum
from bbgpu.systems.chunks import valid_meshes
from bbgpu.systems.factorization import make_report
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import BlockMatrices, combined
from bbgpu_backends import Array, Origin, SolveError

from ..classifier import ModeClassifier
from ..guide import Guide
from ..resolution import TOO_COARSE
from .state import FoundMode, ModeSearchState

# Relative residuals of Ritz pairs: enough to tell what they are, and to keep them.
SEEN = 1e-4
RESOLVED = 1e-10
NEAR = 2e-4  # a shift from which a mode comes out as well as it can
SURE = 0.9  # of the distance to the nearest eigenvalue that is neither
NOISE = 1e-9  # of the largest Ritz value
# A search ends after so many shifts, and k more, with the modes that are certain.
MOST_SHIFTS = 40
# The unresolved Ritz values near a shift that are kept, to steer the next ones.
OBSTACLES = 6
VECTORS = 150  # that a sample holds
# A mode that lies on fewer triangles than this may be made up by the mesh.
FEW = 8
# The shares of |E_t|², or of the power, from which a mode is a conductor's, or the PML's.
MOSTLY = 0.75
LARGELY = 0.3


def _worst_of_parts(errors: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """For each mixture (samples, m), the largest error among the modes that it combines."""
    return np.asarray(np.where(mixtures != 0, errors[:, :, None], 0).max(axis=1))


class ShiftInvertSearch:
    """Searches each sample of a chunk for its k best modes,
    by block Arnoldi at a series of shifts.
    """

    def __init__(self, guide: Guide, chunk: Chunk, k: int, is_unpivoted: bool = False) -> None:
        """Without `is_unpivoted` the chunk is one sample, which may take any solver."""
        self.guide = guide
        self.chunk = chunk
        self.k = k
        self.is_unpivoted = is_unpivoted
        if len(chunk) > 1:
            pencil = guide.chunk_pencil(chunk, may_be_definite=False)
        else:
            dofs = guide.dofs_of(int(chunk.samples[0]))
            pencil = guide.pencil(chunk, dofs, may_be_definite=False)
        pencil.add_up_terms()
        self.pencil = pencil
        self.is_valid = valid_meshes(guide.system, chunk)
        self.backend = guide.backend
        self.squares = guide.wavenumbers[chunk.samples] ** 2
        self.n_modes = pencil.dofs.null_spaces[0].size
        self.is_complex = self.has_complex_shifts(guide)
        # With loads that vanish on gradients, β = 0 is no eigenvalue of the inverse.
        parts = pencil.mass.parts
        rows = {(0, j): parts[0, j] for j in (0, 1) if (0, j) in parts}
        self.load = Operator(pencil.dofs, rows, False, False, guide.repeats)
        if not guide.section.is_mixed:
            self.load = self.load.replaced(parts=rows | combined((-1, self._slopes(parts[0, 0]))))
        if len(chunk) == 1 and not self.load.is_compiled:
            self.load = self.load.assembled()
        self.origin = Origin("", "", "", 0)
        self.steps = 0

    @staticmethod
    def has_complex_shifts(guide: Guide) -> bool:
        return (
            not guide.is_real or guide.section.is_mixed or bool(guide.target and guide.target.imag)
        )

    def _slopes(self, metric: ElementMatrices) -> BlockMatrices:
        """The block (w, grad φ') of the load."""
        blocks = self.backend.matmul(self.guide.gradient.mT, metric.blocks)
        return {(1, 0): ElementMatrices(self.backend, [(1, Term(blocks, None))], metric.samples)}

    @contextmanager
    def _inverse(self, operator: Operator) -> Iterator[Callable[[Array], Array]]:
        if not self.is_unpivoted:
            factors = Direct(allow_singular=True).invert(operator, self.guide.chain)
            yield factors
            self.origin = factors.inverse.origin
            return
        factors = batched_factors(operator, self.guide.chain)
        self.origin = factors.inverse.origin
        # The mixed form's pivots for curl E are regularized.
        yield partial(factors.unchecked, refined=self.guide.section.is_mixed)

    def spectra(self) -> list[Spectrum | SolveError]:
        """Search until no better mode can hide, and again with a wider block if copies may be
        missing.
        """
        width = min(2, self.n_modes)
        enough = self.k * (1 + (self.guide.polarization is not None))
        while True:
            states = [ModeSearchState(self.guide, i, self.k) for i in self.chunk.samples.tolist()]
            for _ in range(MOST_SHIFTS + self.k):
                self._visit(states, width)
                if all(x.is_over for x in states):
                    break
                for state in (x for x in states if not x.is_over):
                    state.move_to(state.region.next_shift())
            # A block of vectors sees no more copies than it is wide.
            if width >= enough or max(x.most_copies for x in states) < width:
                if any(x.is_in_doubt for x in states):
                    self.guide.chain.record(TOO_COARSE)
                return [self._spectrum(i, x) for i, x in enumerate(states)]
            width = min(2 * width, enough, self.n_modes)

    def _visit(self, states: list[ModeSearchState], width: int) -> None:
        """Factorize at each sample's shift, and examine the Ritz pairs after a few steps and after
        all.
        """
        backend = self.backend
        shifts = np.array([x.shift for x in states])
        operator = self.pencil.shifted(-self.squares * (shifts if self.is_complex else shifts.real))

        most = min(16 * width + 4 * min(self.k, 10), self.n_modes)
        scale = self.pencil.equilibration.right
        done = 0
        with self._inverse(operator) as solve:
            start = random_start(backend, scale, width, operator.is_complex)
            arnoldi = BlockArnoldi(
                backend,
                solve,
                self.load.apply,
                start,
                samples=len(states),
                capacity=most + width,
                scale=scale,
            )
            for steps in sorted({min(7 * width, most), most}):
                self._examine(states, arnoldi, steps)
                self.steps = self.steps + steps - done
                done = steps
                if all(x.is_over for x in states):
                    return

    def _examine(self, states: list[ModeSearchState], arnoldi: BlockArnoldi, steps: int) -> None:
        """Give each sample its new modes, and the radius within which there are no others."""
        arnoldi.expand(steps)
        ritz = arnoldi.ritz_pairs()
        inverses = ritz.values
        if not (ritz.is_finite | ~self.is_valid).all():
            raise SolveError("the search for modes met NaN or infinity")
        errors = np.where(
            abs(inverses) > NOISE * abs(inverses).max(1, keepdims=True), ritz.errors, 1
        )
        offsets = -1 / (inverses * self.squares[:, None])
        squares = np.array([x.shift for x in states])[:, None] + offsets
        distances = abs(offsets) / (1 + errors.clip(max=0.1))
        is_open = errors > SEEN
        is_new = np.array(list(map(ModeSearchState.are_new, states, squares, errors)))
        is_new &= distances < np.where(is_open, distances, np.inf).min(axis=1, keepdims=True)
        order = np.argsort(~is_new, axis=1, kind="stable")[:, : is_new.sum(axis=1).max()]
        candidates = (
            np.take_along_axis(x, order, 1) for x in (np.where(is_new, squares, np.nan), errors)
        )
        coordinates = np.take_along_axis(ritz.images, order[:, None, :], axis=2)
        found, is_rough = self._resolved(states, arnoldi, coordinates, *candidates)
        for i, state in enumerate(states):
            is_open[i, order[i, is_rough[i]]] = True
            # What has not turned up at all is at least as far as what has.
            farthest = distances[i].max() if steps < self.n_modes else np.inf
            radius = SURE * distances[i, is_open[i]].min(initial=farthest)
            obstacles = squares[i, is_open[i]][np.argsort(distances[i, is_open[i]])[:OBSTACLES]]
            if not state.is_over:
                inside = [x for x in found[i] if abs(x.square - state.shift) < radius]
                state.pursue(squares[i, order[i, is_rough[i]]])
                state.note(inside, radius, obstacles)

    def _resolved(
        self,
        states: list[ModeSearchState],
        arnoldi: BlockArnoldi,
        coordinates: np.ndarray,
        squares: np.ndarray,
        errors: np.ndarray,
    ) -> tuple[list[list[FoundMode]], np.ndarray]:
        """Pick the wanted modes among some Ritz pairs, and mark those that are not yet accurate."""
        pencil = self.pencil
        samples, m = squares.shape
        found = [list[FoundMode]() for _ in states]
        if not m:
            return found, np.zeros(squares.shape, bool)
        classifier = ModeClassifier(
            self.guide, self.chunk, pencil.dofs.expand(arnoldi.vectors(coordinates))
        )
        mixtures = classifier.mixtures(-self.squares[:, None] * squares, lambda: pencil.mass.parts)
        errors = _worst_of_parts(errors, mixtures)
        is_false, is_doubtful = classifier.resolution(squares, mixtures)
        for state, own in zip(states, np.where(is_doubtful, squares, np.nan), strict=True):
            state.doubt(own[~np.isnan(own)])
        is_wanted = self._are_physical(states, classifier, squares, mixtures) & ~is_false
        # Until it is resolved, a mode may be any mixture with a copy.
        is_wanted &= classifier.have_polarization(mixtures) | (errors > RESOLVED)
        if not (is_wanted & (errors <= RESOLVED)).any():
            return found, is_wanted
        x = arnoldi.vectors(coordinates)
        values = -self.squares[:, None] * np.nan_to_num(squares)
        # One step of inverse iteration, in a form whose rounding is relative to the defect.
        factors = self.backend.asarray(values.T.ravel())
        x = x - arnoldi.solve(
            pencil.stiffness.apply(x)
            - self.backend.cast(pencil.mass.apply(x), self.backend.xp.complex128) * factors
        )
        pairs = normalized_pairs(pencil, x, values.T.ravel(), in_mass=False)
        residuals, backward, misses = (
            _worst_of_parts(numbers.reshape(m, samples).T, mixtures)
            for numbers in (pairs.residuals, pairs.backward_errors, ~pairs.meet(ACCURATE))
        )
        if (mixtures != np.eye(m)).any():  # only now, since a mixture of near copies has a residual
            backend = self.backend
            x = backend.from_samples(backend.to_samples(x, samples) @ backend.asarray(mixtures))
            pairs = normalized_pairs(pencil, x, values.T.ravel(), in_mass=False)
        is_near = abs(squares - np.array([[x.shift] for x in states])) <= NEAR * abs(squares)
        is_good = (misses == 0) | is_near
        is_good &= is_wanted & (errors <= RESOLVED)
        for i, j in np.argwhere(is_good).tolist():
            vector = pairs.vectors[:, j * samples + i] * 1.0
            found[i].append(FoundMode(squares[i, j], vector, residuals[i, j], backward[i, j]))
        for modes in found:  # the order in which copies were mixed
            modes.sort(key=lambda mode: -mode.square.real)
        return found, is_wanted & ~is_good

    def _are_physical(
        self,
        states: list[ModeSearchState],
        classifier: ModeClassifier,
        squares: np.ndarray,
        mixtures: np.ndarray,
    ) -> np.ndarray:
        """Mark the modes that belong neither to a conductor's inside, nor to the mesh, nor to the
        PML.
        """
        guide = self.guide
        stretching = self.guide.section.stretching
        wanted = ~np.isnan(squares)
        if guide.target is not None:
            return wanted
        conductors = np.stack([x.bounds.conductors for x in states], axis=1)
        if conductors.any():
            heights = np.stack([x.bounds.heights for x in states], axis=1)
            inside, height, count = classifier.means(conductors, heights)
            # Beside a doped wafer, even a wave inside it has most of its E in the insulator.
            inside = np.maximum(inside, classifier.power_shares(conductors))
            # At a metal's corner, a mesh makes up modes that decay within a few of its triangles.
            decay = np.sqrt((squares.real - [[x.bounds.start.real] for x in states]).clip(min=0))
            wanted &= (inside < MOSTLY) & (
                (decay * height < guide.section.W.degree) | (count > FEW)
            )
        if not stretching.layers:
            return wanted
        shares = classifier.in_pml(mixtures)
        cladding = np.array([[x.bounds.cladding] for x in states])
        wanted &= shares < LARGELY
        is_doubtful = wanted & (shares > stretching.least_share) & (squares.real <= cladding.real)
        if is_doubtful.any() and guide.is_symmetric:
            # What a leaky mode loses hardly depends on the PML. Others lose in proportion to it.
            k2 = self.squares[:, None]
            pencil = (self.pencil.stiffness.parts, self.pencil.mass.parts)
            sensitivities = classifier.sensitivities(-k2 * squares, pencil)
            changes = abs(sensitivities) / k2 + 1e-8 * abs(squares)
            is_doubtful &= ~(changes < LARGELY * (squares.imag - cladding.imag))
        return np.asarray(wanted & ~is_doubtful)

    def _spectrum(self, place: int, state: ModeSearchState) -> Spectrum | SolveError:
        """Check one sample's modes, and gather them. A mode that is missing is zero."""
        backend = self.backend
        guide = self.guide
        dofs = self.pencil.dofs
        modes = state.found()
        if (
            self.is_unpivoted
            and guide.section.is_mixed
            and state.has_pursued
            and len(modes) < self.k
        ):
            return SolveError("a mode was seen, but factors without pivoting may have lost it")
        modes = modes + [FoundMode(0, backend.zeros(dofs.size), 0, 0)] * (self.k - len(modes))
        values = -self.squares[place] * np.array([x.square for x in modes])
        residuals, errors = np.array([x[2:] for x in modes], float).T
        limit = ACCURATE if len(self.chunk) > 1 else ACCEPTED
        if not (self.is_valid[place] and ((residuals <= limit) | (errors <= ROUNDING)).all()):
            return SolveError(f"a mode has a relative residual of {residuals.max():.1e}")
        vectors = backend.joined([x.vector[:, None] for x in modes], axis=1)
        if guide.is_real and (abs(values.imag) <= 1e-7 * abs(values)).all():
            phases = backend.asarray(peak_phases(backend, vectors).conj())
            vectors = backend.real(vectors * phases)
            values = values.real
        phase_factors = {i: x[:, place : place + 1] for i, x in dofs.phase_factors.items()}
        local = (dofs.with_phases(phase_factors) if phase_factors else dofs).expand(vectors)
        report = make_report(self.origin._replace(method="survey"), guide.chain, steps=self.steps)
        sample = int(self.chunk.samples[place])
        return Spectrum(sample, values, residuals, errors, local, report, guide.is_symmetric)
