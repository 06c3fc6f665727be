"""A study of waveguides, whose modes are counted where they can be, and else searched for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from bbgpu.calculus.batched.summands import resolved, sample_of
from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.batch import Chunk
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.sweeps import fingerprint
from bbgpu.sweeps.errors import result_or_error
from bbgpu.sweeps.modes.eigenproblem import Spectrum
from bbgpu.sweeps.modes.study import ModeStudy
from bbgpu.sweeps.modes.tracking import mixed
from bbgpu.sweeps.outputs import Output
from bbgpu.sweeps.study import Outcome
from bbgpu_backends import get_backend, one_blas_thread
from bbgpu_backends.errors import describe

from ..media import SHAPES
from .classifier import ModeClassifier
from .degeneracy import near_copies
from .guide import Guide, GuideOptions
from .mode import WaveguideMode
from .modes import WaveguideModes
from .perturbation import Eigenpair
from .resolution import TOO_COARSE
from .search.problem import ModeSearchProblem
from .search.shift_invert import ShiftInvertSearch

GROUP = 16  # samples whose polarizations are found together
MOST_PASSED = 12  # modes of the other polarization, beyond which a search takes over
TOO_FEW = "counted: too few of the modes that were found are of the wanted kind"


@dataclass(frozen=True)
class UnrelatedGuides:
    """Samples that have no forms in common, such as those on unrelated meshes."""

    meshes: Sequence[Mesh] | MeshBatch
    permittivity: Coefficient
    wavelengths: np.ndarray
    curvatures: np.ndarray
    options: GuideOptions

    def guide(self, sample: int) -> Guide:
        mesh = self.meshes[sample]
        own = slice(sample, sample + 1)
        whole = resolved(self.permittivity, mesh, get_backend(self.options.backend))
        permittivity = sample_of(whole, sample, SHAPES, mesh.n_triangles)
        options = replace(self.options, walls=self.options.walls.sample(sample))
        return Guide(mesh, permittivity, self.wavelengths[own], self.curvatures[own], options)  # type: ignore[arg-type]


def _in_groups(
    results: Iterator[Spectrum | Outcome], size: int
) -> Iterator[list[Spectrum | Outcome]]:
    """Yield lists of so many results, and then of the rest."""
    return iter(lambda: list(islice(results, size)), [])


def _first(spectrum: Spectrum, count: int) -> Spectrum:
    return spectrum._replace(
        values=spectrum.values[:count],
        residuals=spectrum.residuals[:count],
        backward_errors=spectrum.backward_errors[:count],
        local={i: c[:, :, : min(count, c.shape[2])] for i, c in spectrum.local.items()},
    )


@one_blas_thread()
@np.errstate(all="ignore")
def _search_one(guide: Guide, sample: int, k: int) -> Spectrum:
    """Search for one sample's modes. The mixed form first tries factors without pivoting."""
    search = partial(ShiftInvertSearch, guide, Chunk(np.array([sample])), k)
    if guide.section.is_mixed:
        found = result_or_error(lambda: search(is_unpivoted=True).spectra()[0])
        if isinstance(found, Spectrum):
            return found
        guide.chain.record(f"multifrontal: {describe(found)}")
    found = search().spectra()[0]
    if isinstance(found, Exception):
        raise found
    return found


class GuideStudy(ModeStudy[WaveguideModes]):
    """The sweep behind `waveguide_modes`, whose samples are `WaveguideModes`."""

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

    def eigenproblem_of(self, sample: int) -> tuple[Guide, int]:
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
        return (self._counted if self._is_counted(guide) else self._searched)(guide, samples)

    def solve_sample(self, sample: int, count: int) -> Spectrum:
        """Find one sample's modes: as `eigs` would if it is plain, and otherwise by a search."""
        guide, index = self.eigenproblem_of(sample)
        if guide.is_plain and guide.polarization is None:
            found = super().solve_sample(sample, count + self._spare(guide))._replace(sample=index)
            result = self._sorted_out(guide, [found], count)[0]
            if result is not None:
                return result._replace(sample=sample)
            guide.chain.record(TOO_FEW)
        n_modes = guide.dofs_of(index).null_spaces[0].size
        if self.k > n_modes:
            raise ValueError(f"k is {self.k}, but the space holds only {n_modes} modes")
        return _search_one(guide, index, min(count, n_modes))._replace(sample=sample)

    @staticmethod
    def _spare(guide: Guide) -> int:
        """One mode more for a round core, whose polarizations come in pairs."""
        return int(guide.has_round_core and guide.target is None)

    def _enough(self, guide: Guide, sample: int) -> int:
        """Count the modes to solve for, if all samples have as many of the other polarization as
        this.
        """
        n_modes = self.count + self._spare(guide)
        while guide.polarization and n_modes <= self.count + MOST_PASSED:
            found = guide.solve_sample(sample, self.k, n_modes - self.k, "auto").spectrum
            if self._sorted_out(guide, [found], self.count)[0] is not None:
                break
            n_modes += 1 + (n_modes - self.count) // 2
        return n_modes

    def _counted(self, guide: Guide, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        """Solve as `eigs` does, with more modes while too few are of the wanted kind;
        then search.
        """
        n_modes = self.count + self._spare(guide)
        if guide.polarization:
            enough = partial(result_or_error, partial(self._enough, guide, int(samples[0])))
            pilot = self.cached(("enough", self.count), enough)
            # If that sample is at fault, it will say so when its turn comes.
            n_modes = n_modes if isinstance(pilot, Exception) else pilot
        while len(samples) and n_modes <= self.count + MOST_PASSED:
            results = self.solve_batch(guide, samples, n_modes)
            left = list[int]()
            for group in _in_groups(results, GROUP if guide.polarization else 1):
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
        if len(samples):
            guide.chain.record(TOO_FEW)
            yield from self._searched(guide, samples)

    def _sorted_out(
        self, guide: Guide, spectra: list[Spectrum], count: int
    ) -> list[Spectrum | None]:
        """Put copies in order, and keep the wanted modes. A spectrum with too few becomes None."""
        if len({len(x.values) for x in spectra}) != 1:
            return [self._sorted_out(guide, [x], count)[0] for x in spectra]
        values = np.array(
            [np.where(guide.are_modes(x.sample, x.values), x.values, np.nan) for x in spectra]
        )
        is_mode = ~np.isnan(values)
        backend = guide.backend
        # Without a guess, gradients turn up only after the last mode that propagates.
        is_last = ~is_mode.all(axis=1) & guide.from_below
        has_copies = any(map(near_copies, values))
        samples = np.array([x.sample for x in spectra])
        squares = -values / guide.wavenumbers[samples, None] ** 2
        is_doubtful = guide.may_be_false(samples, squares) | guide.exceeds_bound(samples, squares)
        if guide.polarization is None and not has_copies and not is_doubtful.any():
            are_enough = is_last | is_mode[:, :count].all(axis=1)
            return [
                _first(x, count) if ok else None for x, ok in zip(spectra, are_enough, strict=True)
            ]
        chunk = Chunk(samples, backend)
        xp = backend.xp
        local = {
            i: xp.reshape(
                backend.joined([x.local[i][..., None] for x in spectra], 3), (*c.shape[:2], -1)
            )
            for i, c in spectra[0].local.items()
        }
        classifier = ModeClassifier(guide, chunk, local)
        mixtures = classifier.mixtures(values, partial(guide.mass.parts, chunk))
        is_false, is_doubtful = classifier.resolution(squares, mixtures)
        is_wanted = is_mode & classifier.have_polarization(mixtures) & ~is_false
        if (is_doubtful & (is_wanted.cumsum(axis=1) - is_wanted < count)).any():
            guide.chain.record(TOO_COARSE)
        results = list[Spectrum | None]()
        for x, mixture, wanted, ends in zip(spectra, mixtures, is_wanted, is_last, strict=True):
            order = np.argsort(~wanted, kind="stable")[:count]
            if wanted.sum() < len(order) and not ends:
                results.append(None)
                continue
            chosen = mixed(backend, x, np.real_if_close(mixture[:, order], 1e-6))
            report = replace(x.report, fallbacks=tuple(guide.chain.fallbacks))
            results.append(chosen._replace(values=x.values[order] * wanted[order], report=report))
        return results

    def _searched(self, guide: Guide, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        solve_sample = partial(self.solve_sample, count=self.count)
        problem = partial(ModeSearchProblem, guide, self.count, solve_sample)
        return self.by_strategies(("search", self.count), problem, "direct", samples)

    # Results

    def measured(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        guide, index = self.eigenproblem_of(spectrum.sample)
        return {"n_eff": guide.indices(index, spectrum.values)}

    def are_modes(self, spectrum: Spectrum) -> np.ndarray:
        guide, index = self.eigenproblem_of(spectrum.sample)
        return guide.are_modes(index, spectrum.values)

    def with_first_signs(self, spectrum: Spectrum) -> Spectrum:
        phases = [mode.phase if np.isfinite(mode.n_eff) else 1 for mode in self.as_result(spectrum)]
        return mixed(
            self.eigenproblem_of(spectrum.sample)[0].backend, spectrum, np.diag(np.conj(phases))
        )

    def as_result(self, spectrum: Spectrum) -> WaveguideModes:
        guide, index = self.eigenproblem_of(spectrum.sample)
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
