"""The modes of a waveguide's cross-section, alone or in a sweep."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from bbgpu.calculus.batches import length_of, sample_of
from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.batch import Batch
from bbgpu.core.checks import batch_length, check_choice, check_integer
from bbgpu.core.closures import detached
from bbgpu.core.types import FilePath, Numbers, Selection
from bbgpu.mesh import Mesh, MeshBatch, MeshError
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.modes.pencils import Spectrum
from bbgpu.sweeps.modes.result import swept
from bbgpu.sweeps.modes.study import ModeStudy
from bbgpu.sweeps.modes.tracking import mixed
from bbgpu.sweeps.outputs import Output, check_outputs
from bbgpu.sweeps.store.result import Sweep
from bbgpu_backends import Backend, to_numpy, warn

from .guide import Guide
from .materials import Layers
from .modes import WaveguideMode, WaveguideModes


class GuideStudy(ModeStudy[WaveguideModes]):
    quantities = WaveguideModes.quantities
    wavelengths: np.ndarray

    # On unrelated meshes, each sample has a guide of its own.
    meshes: Sequence[Mesh] | MeshBatch
    permittivity: Coefficient
    make: Callable[[Mesh, Coefficient, np.ndarray], Guide]

    def problem(self, sample: int) -> tuple[Guide, int]:
        if isinstance(self.pencils, Guide):
            return self.pencils, sample
        recent = self.cached("guides", dict[int, Guide])
        if sample not in recent:
            mesh = self.meshes[sample]
            own = sample_of(self.permittivity, sample, ((), (3,)), mesh.n_triangles)
            guide = self.make(mesh, own, self.wavelengths[sample : sample + 1])  # type: ignore[arg-type]
            if len(recent) > 1:
                del recent[next(iter(recent))]
            recent[sample] = guide
        return recent[sample], 0

    def functions(self) -> dict[str, object]:
        if self.pencils is not None:
            return super().functions()
        given = self.meshes, self.permittivity, self.wavelengths, self.make
        return super().functions() | dict(
            zip(("mesh", "permittivity", "wavelength", "options"), given, strict=True)
        )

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
        (guide, index), wavelength = (
            self.problem(spectrum.sample),
            self.wavelengths[spectrum.sample],
        )
        modes, indices = [], guide.indices(index, spectrum.values)
        for fields, value, n_eff in zip(
            self.fields(spectrum), spectrum.values, indices, strict=True
        ):
            assert isinstance(fields, tuple)
            group_index = partial(guide.group_index, index, fields, value)
            w, phi = fields
            modes.append(WaveguideMode(w, phi, float(wavelength), n_eff, group_index, self.track))
        return WaveguideModes(modes)


def _as_batch(meshes: Sequence[Mesh]) -> Mesh | Sequence[Mesh]:
    """If they differ only in their points."""
    if not meshes or not all(isinstance(x, Mesh) and not x.batch for x in meshes):
        raise TypeError("expected a mesh, a batch of meshes or a list of meshes")

    def are_alike(a: Mesh, b: Mesh) -> bool:
        own, other = (
            [x.cells, x.orientation, *x.regions.values(), *x.boundaries.values()] for x in (a, b)
        )
        names = [
            [*x.regions, *x.boundaries, x.regions.tags, x.boundaries.tags, x.dimension]
            for x in (a, b)
        ]
        return not b.curved and names[0] == names[1] and all(map(np.array_equal, own, other))

    if not all(are_alike(meshes[0], x) for x in meshes):
        return list(meshes)
    return meshes[0].moved(Batch(np.stack([x.points for x in meshes])))


def _has_one_box(mesh: MeshBatch) -> bool:
    """A PML lies inside the bounding box."""
    box = mesh.first.points.min(axis=0), mesh.first.points.max(axis=0)
    slack = 1e-13 * (box[1] - box[0])
    return all(
        (abs(x.min(axis=1) - box[0]) <= slack).all()
        and (abs(x.max(axis=1) - box[1]) <= slack).all()
        for x in mesh.own_points().pieces()
    )


def waveguide_modes(
    mesh: Mesh | Sequence[Mesh],
    permittivity: Coefficient,
    wavelength: Numbers,
    k: int = 1,
    *,
    degree: int = 2,
    pec: Selection | None = None,
    pml: Layers | None = None,
    n_guess: complex | None = None,
    track: bool = False,
    method: str = "auto",
    backend: str | Backend = "auto",
    outputs: Mapping[str, Output] | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    parameters: Mapping[str, Iterable] | None = None,
) -> WaveguideModes:
    """The k modes of largest effective index, or those nearest a guess, at each wavelength.

    Parameters
    ----------
    mesh : Mesh, a batch of meshes, or a list of any meshes
        The cross-section.
    permittivity : number, diagonal, function, coefficient, batch, or a dict of these by region
        A diagonal is (xx, yy, zz). A function of one argument takes the wavelength. Loss is a
        positive imaginary part.
    wavelength : float or 1-D array
        In the mesh's unit of length.
    k : int
    degree : int
        Of the transverse field.
    pec : selection, optional
        The electric walls, by default all. The rest are magnetic.
    pml : float or dict by side, optional
        The thickness of absorbing layers inside the bounding box.
    n_guess : complex, optional
    track : bool
        Follow each mode from sample to sample, with its sign or phase.
    method : {"auto", "direct", "reduced"}
        As in `eigs`.
    backend : {"auto", "numpy", "cupy"}
    outputs : dict, optional
        By name: a function of one sample's modes.
    executor, checkpoint, parameters : optional
        As in `sweep`.

    Returns
    -------
    WaveguideModes
        With the arrays `n_eff`, `n_group`, `loss` and `te_fraction`, and `[i]` for a mode, or in
        a batch for a sample's modes. It has `outputs`, `ok`, `reasons` and the exports of a sweep.

    Raises
    ------
    MeshError
        If the mesh is not planar.
    ValueError
        If a triangle has no permittivity, or a wavelength is not positive.

    Examples
    --------
    >>> guide = bb.rectangle([0, 0.5, 1, 1.5, 2], [0, 0.4, 0.8])
    >>> print(f"{bb.waveguide_modes(guide, 2.25, 1.0, degree=3).n_eff[0] ** 2:.5f}")
    2.18750
    """
    check_choice(method, ("auto", "direct", "reduced"))
    given = to_numpy(wavelength)
    if (
        given.ndim > 1
        or not given.size
        or given.dtype.kind not in "iuf"
        or not ((given > 0) & (given < np.inf)).all()
    ):
        raise ValueError("wavelength must be a positive number, or a 1-D array of them")
    meshes = mesh if isinstance(mesh, Mesh) else _as_batch(mesh)
    lengths = [meshes.batch if isinstance(meshes, Mesh) else len(meshes), length_of(permittivity)]
    batch = batch_length([*lengths, *given.shape])
    wavelengths = np.broadcast_to(given, batch or 1).astype(float)
    make = partial(Guide, degree=degree, pec=pec, pml=pml, n_guess=n_guess, backend=backend)
    guide = None
    if isinstance(meshes, Mesh) and (
        pml is None or not isinstance(meshes, MeshBatch) or _has_one_box(meshes)
    ):
        try:
            guide = make(meshes, permittivity, wavelengths)
        except MeshError:  # in a list, a predicate may well select other parts of each
            if meshes is mesh:
                raise
    k, wanted = check_integer(k, "k", 1, 2**31), check_outputs(outputs)
    study = GuideStudy(guide, len(wavelengths), k, method, track, wanted)
    study.wavelengths = wavelengths
    if guide is None:
        study.meshes = mesh if isinstance(mesh, MeshBatch) else list(mesh)  # type: ignore[arg-type]
        study.permittivity, study.make = detached((permittivity, make))
    labels = labelled(parameters, len(wavelengths))
    labels.parameters.setdefault("wavelength", wavelengths)
    sweep = swept(study, labels, executor, checkpoint)
    is_missing = np.isnan(sweep.outputs["n_eff"]) & ~np.isnan(
        sweep.table.notes["eigenvalues"].array
    )
    if is_missing.any():
        warn(
            f"fewer than {k} modes propagate at wavelength "
            f"{wavelengths[is_missing.any(axis=1)][0]:g}; the rest are NaN"
        )
    if batch is not None:
        return WaveguideModes(sweep, wavelengths)
    modes = sweep[0]
    modes.sweep = Sweep(sweep.table, None)
    return modes
