"""A study of waveguides: counted where the modes can be, and else surveyed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from bbgpu.calculus.batches import sample_of
from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.batch import Chunk
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.solvers.direct.pool import FactorPool
from bbgpu.sweeps import fingerprint
from bbgpu.sweeps.chunking import ChunkLayout, attempt, in_rounds
from bbgpu.sweeps.modes.pencils import ChunkPencil, Spectrum
from bbgpu.sweeps.modes.study import ModeStudy
from bbgpu.sweeps.modes.tracking import copies_among, mixed
from bbgpu.sweeps.outputs import Output
from bbgpu.sweeps.study import Outcome
from bbgpu_backends import one_blas_thread

from ..media import SHAPES
from .classifier import COPIES, ModeClassifier
from .guide import Guide, Options
from .mode import WaveguideMode
from .modes import WaveguideModes
from .perturbation import Eigenpair
from .search.shift_invert import VECTORS, ShiftInvertSearch

GROUP = 16  # samples whose polarizations are found together
MOST_PASSED = 12  # modes of the other polarization, beyond which a survey takes over


@dataclass(frozen=True)
class UnrelatedGuides:
    """Samples that have no forms in common, such as those on unrelated meshes."""

    meshes: Sequence[Mesh] | MeshBatch
    permittivity: Coefficient
    wavelengths: np.ndarray
    curvatures: np.ndarray
    options: Options

    def guide(self, sample: int) -> Guide:
        mesh = self.meshes[sample]
        own = slice(sample, sample + 1)
        permittivity = sample_of(self.permittivity, sample, SHAPES, mesh.n_triangles)
        options = replace(self.options, walls=self.options.walls.sample(sample))
        return Guide(mesh, permittivity, self.wavelengths[own], self.curvatures[own], options)  # type: ignore[arg-type]


class GuideStudy(ModeStudy[WaveguideModes]):
    quantities = WaveguideModes.quantities

    def __init__(
        self,
        source: Guide | UnrelatedGuides,
        k: int,
        method: str,
        track: bool,
        outputs: dict[str, Output],
    ) -> None:
        self.source = source
        shared = source if isinstance(source, Guide) else None
        super().__init__(shared, len(source.wavelengths), k, method, track, outputs)

    def problem(self, sample: int) -> tuple[Guide, int]:
        if isinstance(self.source, Guide):
            return self.source, sample
        recent = self.cached("guides", dict[int, Guide])
        if sample not in recent:
            guide = self.source.guide(sample)
            if len(recent) > 1:
                del recent[next(iter(recent))]
            recent[sample] = guide
        return recent[sample], 0

    def signature(self) -> np.ndarray:
        if isinstance(self.source, UnrelatedGuides):
            return super().signature()
        choice = self.source.polarization, self.source.target is None
        return np.append(super().signature(), fingerprint.of_text(choice))

    def functions(self) -> dict[str, object]:
        if isinstance(self.source, UnrelatedGuides):
            return super().functions() | vars(self.source)
        section = self.source.section  # on a batch of meshes, profiles are called for each
        profiles = [part.profile for x in section.materials for part in x.parts]
        return super().functions() | ({"permittivity": profiles} if section.V.mesh.batch else {})

    # Solving

    def _is_counted(self, guide: Guide) -> bool:
        if guide.polarization and self.n_samples == 1:
            return False
        return guide.is_plain or (self.method == "reduced" and guide.is_dielectric)

    def spectra(self, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        guide = self.source
        if not isinstance(guide, Guide):
            return super().spectra(samples)
        return (self._counted if self._is_counted(guide) else self._surveyed)(guide, samples)

    def alone(self, sample: int, count: int) -> Spectrum:
        guide, index = self.problem(sample)
        if guide.is_plain and guide.polarization is None:
            found = super().alone(sample, count)._replace(sample=index)
            result = self._sorted_out(guide, [found], count)[0]
            if result is not None:
                return result._replace(sample=sample)
        if self.k > (n_modes := guide.dofs_of(index).null_spaces[0].size):
            raise ValueError(f"k is {self.k}, but the space holds only {n_modes} modes")
        survey = partial(ShiftInvertSearch, guide, Chunk(np.array([index])), min(count, n_modes))
        with one_blas_thread(), np.errstate(all="ignore"):
            first = (
                attempt(lambda: survey(FactorPool(guide.chain)).spectra()[0])
                if guide.section.is_mixed
                else None
            )
            surveyed = first if isinstance(first, Spectrum) else survey().spectra()[0]
        if isinstance(surveyed, Exception):
            raise surveyed
        return surveyed._replace(sample=sample)

    def _enough(self, guide: Guide, sample: int) -> int:
        """The modes to solve for, if all samples have as many of the other polarization as this."""
        n_modes = self.count
        while guide.polarization and n_modes <= self.count + MOST_PASSED:
            found = guide.alone(sample, self.k, n_modes - self.k, "auto")[0]
            if self._sorted_out(guide, [found], self.count)[0] is not None:
                break
            n_modes += 1 + (n_modes - self.count) // 2
        return n_modes

    def _counted(self, guide: Guide, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        n_modes = self.count
        if guide.polarization:
            pilot = partial(attempt, partial(self._enough, guide, int(samples[0])))
            n_modes = self.cached(("enough", self.count), pilot) or n_modes
        while len(samples) and n_modes <= self.count + MOST_PASSED:
            results = self.at_once(guide, samples, n_modes)
            left = list[int]()
            while group := list(islice(results, GROUP if guide.polarization else 1)):
                yield from (x for x in group if isinstance(x, Outcome))
                found = [x for x in group if isinstance(x, Spectrum)]
                for old, new in zip(found, self._sorted_out(guide, found, self.count), strict=True):
                    if new is None:
                        left.append(old.sample)
                    else:
                        yield new
            samples = np.sort(left).astype(int)
            n_modes = 2 * n_modes - self.count + 1
            if guide.polarization is None:
                break
        yield from self._surveyed(guide, samples)

    def _sorted_out(
        self, guide: Guide, spectra: list[Spectrum], count: int
    ) -> list[Spectrum | None]:
        """With their copies in order, and only the wanted ones. None if they hold too few."""
        if len({len(x.values) for x in spectra}) != 1:
            return [self._sorted_out(guide, [x], count)[0] for x in spectra]
        values = np.array(
            [np.where(guide.are_modes(x.sample, x.values), x.values, np.nan) for x in spectra]
        )
        is_mode = ~np.isnan(values)
        backend = guide.backend
        # Without a guess, gradients turn up only after the last mode that propagates.
        is_last = ~is_mode.all(axis=1) & guide.from_below
        has_copies = any(
            copies_among(x, x, COPIES).sum() > len(x) for x in (y[~np.isnan(y)] for y in values)
        )
        if guide.polarization is None and not has_copies:
            return [
                x if ok else None
                for x, ok in zip(spectra, is_last | is_mode.all(axis=1), strict=True)
            ]
        chunk = Chunk(np.array([x.sample for x in spectra]), backend)
        xp = backend.xp
        local = {
            i: xp.reshape(
                backend.joined([x.local[i][..., None] for x in spectra], 3), (*c.shape[:2], -1)
            )
            for i, c in spectra[0].local.items()
        }
        classifier = ModeClassifier(guide, chunk, local)
        mixtures = classifier.mixtures(values, guide.mass.parts(chunk) if has_copies else {})
        is_wanted = is_mode & classifier.have_polarization(mixtures)
        results = list[Spectrum | None]()
        for x, mixture, wanted, ends in zip(spectra, mixtures, is_wanted, is_last, strict=True):
            order = np.argsort(~wanted, kind="stable")[:count]
            if wanted.sum() < len(order) and not ends:
                results.append(None)
                continue
            chosen = mixed(backend, x, np.real_if_close(mixture[:, order], 1e-6))
            results.append(chosen._replace(values=chosen.values * wanted[order]))
        return results

    def _layout(self, guide: Guide, sample: int) -> ChunkLayout:
        if guide.shared() is None or self.n_samples == 1:
            return ChunkLayout(0, False, 0)
        pencil = ChunkPencil(guide, Chunk(np.array([sample])))
        shift = np.array([1j if ShiftInvertSearch.has_complex_shifts(guide) else 1.0])
        return ChunkLayout.of(pencil.shifted(shift), VECTORS)

    def _surveyed(self, guide: Guide, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        if not len(samples):
            return
        layout = self.cached("layout", lambda: attempt(lambda: self._layout(guide, samples[0])))
        if not (layout and layout.width):
            yield from map(self.by_itself, samples.tolist())
            return
        spares = self.cached("spares", lambda: FactorPool(guide.chain))

        def work(some: np.ndarray) -> list:
            with one_blas_thread():
                return ShiftInvertSearch(
                    guide, layout.chunk(some, guide.backend), self.count, spares
                ).spectra()

        for some, results in in_rounds(guide.backend, work, layout.split(samples), True):
            for sample, result in zip(some.tolist(), results or some, strict=False):
                yield result if isinstance(result, Spectrum) else self.by_itself(sample)

    # Results

    def measured(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        guide, index = self.problem(spectrum.sample)
        return {"n_eff": guide.indices(index, spectrum.values)}

    def are_modes(self, spectrum: Spectrum) -> np.ndarray:
        guide, index = self.problem(spectrum.sample)
        return guide.are_modes(index, spectrum.values)

    def oriented(self, spectrum: Spectrum) -> Spectrum:
        phases = [mode.phase if np.isfinite(mode.n_eff) else 1 for mode in self.presented(spectrum)]
        return mixed(self.problem(spectrum.sample)[0].backend, spectrum, np.diag(np.conj(phases)))

    def presented(self, spectrum: Spectrum) -> WaveguideModes:
        guide, index = self.problem(spectrum.sample)
        modes = []
        indices = guide.indices(index, spectrum.values)
        for fields, value, n_eff in zip(
            self.fields(spectrum), spectrum.values, indices, strict=True
        ):
            assert isinstance(fields, tuple) and fields[0].report
            local = {i: u.coefficients[:, :, None] for i, u in enumerate(fields)}
            pair = Eigenpair(guide, index, value, local)
            modes.append(WaveguideMode(pair, n_eff, fields[0].report, self.track))
        return WaveguideModes(modes)
