"""The modes of a waveguide's cross-section, alone or in a sweep."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import cast

import numpy as np

from bbgpu.calculus.batched.summands import length_of
from bbgpu.calculus.coefficients import Coefficient, as_number
from bbgpu.core.batch import Batch, on_host
from bbgpu.core.checks import batch_length, check_choice, check_integer
from bbgpu.core.copies import copied_data
from bbgpu.core.types import FilePath, Numbers, Selection
from bbgpu.mesh import Mesh, MeshBatch, MeshError
from bbgpu.problems.adapt import adapt
from bbgpu.spaces import Periodic
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.modes.result import swept
from bbgpu.sweeps.outputs import Output, check_outputs, functions_among
from bbgpu.sweeps.store.result import Sweep
from bbgpu_backends import Backend

from ..dispersion import tabulated
from ..materials import InseparableError
from ..samples import as_batch, checked_wavelengths
from ..stretching import Layers, has_fixed_walls
from ..walls import Impedances, Walls
from .advice import advise
from .guide import Guide, GuideOptions
from .modes import WaveguideModes
from .refining import carried_mesh, carried_values, named_walls
from .study import GuideStudy, UnrelatedGuides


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
    radius: Numbers | Batch | None = None,
    polarization: str | None = None,
    tol: float | None = None,
    periodic: Periodic | Sequence[Periodic] | None = None,
    impedance: Impedances | None = None,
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
    permittivity : number, tensor, function, coefficient, batch, or a dict of these by region
        A tensor is its diagonal (xx, yy, zz), or 3 × 3 without xz and yz. A function takes
        (wavelength), (x, y) or (x, y, wavelength). Loss is a positive imaginary part.
    wavelength : float or 1-D array
        In the mesh's unit of length.
    k : int
    degree : int
        Of the transverse field.
    pec : selection, optional
        The electric walls, by default all that are nothing else. The rest are magnetic.
    pml : float or dict by side, optional
        The thickness of absorbing layers inside the bounding box.
    n_guess : complex, optional
        Find the modes whose n_eff² is nearest to its square, be they evanescent or of the PML.
    radius : float or 1-D array, optional
        Of a bend about the vertical axis x = -radius. `n_eff` is referred to x = 0.
    polarization : {"te", "tm"}, optional
        Only the modes whose `te_fraction` is above a half, or only the others.
    tol : float, optional
        Refine the mesh until `degree` and the next agree to this, relatively, in `n_eff`.
    periodic : Periodic or a list of them, optional
    impedance : dict, optional
        By boundary, a surface impedance in ohms: a number, a function of the wavelength or a batch.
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
        With the arrays `n_eff`, `n_group`, `loss`, `te_fraction` and more, and `[i]` for a mode, or
        in a batch for a sample's modes. It has `outputs`, `ok`, `reasons` and a sweep's exports.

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
    if polarization is not None:
        polarization = str(polarization).lower()
        check_choice(polarization, ("te", "tm"), "polarization")
    if n_guess is not None and as_number(n_guess) is None:
        raise TypeError(f"n_guess must be one number, not {n_guess!r}")
    walls = Walls(pec, periodic, impedance)
    options = GuideOptions(degree, walls, pml, n_guess, polarization, backend)
    wavelengths = checked_wavelengths(wavelength)
    radii = _checked_radii(radius)
    k = check_integer(k, "k", 1, 2**31)
    wanted = check_outputs(outputs)
    solve = partial(_solve, wavelengths, radii, k, method, track, executor, parameters)
    if tol is None:
        return _finished(solve(mesh, permittivity, options, wanted, checkpoint))
    whole = as_batch(mesh)
    if not isinstance(whole, Mesh):
        raise ValueError("tol takes one mesh or a batch of meshes, and these are unrelated")
    if wanted.keys() - functions_among(wanted).keys():
        raise ValueError("with tol the mesh changes, so outputs must be functions of the modes")
    coarse, walls = named_walls(whole, walls)
    final = replace(options, degree=degree + 1, walls=walls)
    meshes = dict[int, Mesh]()  # by their numbers of triangles

    @lru_cache(1)  # both degrees must get the very same mesh
    def carried(fine: Mesh) -> tuple[Mesh, Coefficient]:
        values = cast(Coefficient, carried_values(permittivity, coarse, fine))
        return carried_mesh(whole, coarse, fine), values

    def run(fine: Mesh, own_degree: int) -> WaveguideModes:
        meshes[fine.n_triangles] = fine
        own, values = carried(fine)
        return solve(own, values, replace(final, degree=own_degree), {}, None)

    modes = adapt(run, coarse, degree, tol=tol)
    assert isinstance(modes, WaveguideModes)
    if outputs or checkpoint:
        own, values = carried(meshes[modes.steps[-1].n_triangles])
        steps = modes.steps
        modes = solve(own, values, final, wanted, checkpoint)
        modes.steps = steps
    return _finished(modes)


def _finished(modes: WaveguideModes) -> WaveguideModes:
    assert modes.sweep is not None
    advise(modes)
    if not modes.is_batch:
        modes.sweep = Sweep(modes.table, None)
    return modes


def _checked_radii(radius: Numbers | Batch | None) -> np.ndarray:
    radii = on_host(np.inf if radius is None else radius)
    if (
        radii.ndim > 1
        or not radii.size
        or radii.dtype.kind not in "iuf"
        or not (abs(radii) > 0).all()
    ):
        raise ValueError("radius must be a real number other than zero, or a 1-D array of them")
    return radii.astype(float)


def _solve(
    wavelength: np.ndarray,
    radius: np.ndarray,
    k: int,
    method: str,
    track: bool,
    executor: Executor | None,
    parameters: Mapping[str, Iterable] | None,
    mesh: Mesh | Sequence[Mesh],
    permittivity: Coefficient,
    options: GuideOptions,
    outputs: dict[str, Output],
    checkpoint: FilePath | None,
) -> WaveguideModes:
    """Make one batch of the samples if they allow it, or else a guide for each,
    and run the study.
    """
    meshes = as_batch(mesh)
    lengths = [meshes.batch if isinstance(meshes, Mesh) else len(meshes), length_of(permittivity)]
    batch = batch_length([*lengths, *options.walls.lengths, *wavelength.shape, *radius.shape])
    wavelengths, radii = (np.broadcast_to(x, batch or 1).copy() for x in (wavelength, radius))
    source: Guide | UnrelatedGuides | None = None
    if isinstance(meshes, Mesh) and has_fixed_walls(meshes, options.pml):
        try:
            source = Guide(meshes, permittivity, wavelengths, 1 / radii, options)
        except InseparableError:
            mesh = mesh if not isinstance(mesh, Mesh) or mesh.batch else [mesh] * len(wavelengths)
        except MeshError:  # in a list, a predicate may well select other parts of each
            if meshes is mesh:
                raise
    if source is None:
        meshes_given = mesh if isinstance(mesh, MeshBatch) else list(mesh)  # type: ignore[arg-type]
        # Each guide is made when it is needed, so what can be evaluated now is.
        walls = replace(options.walls, impedance=tabulated(options.walls.impedance, wavelengths))
        options = replace(options, walls=walls, pml=copied_data(options.pml))
        values = tabulated(permittivity, wavelengths)
        source = UnrelatedGuides(meshes_given, values, wavelengths, 1 / radii, options)
    labels = labelled(parameters, len(wavelengths))
    if radius.ndim:
        labels.parameters.setdefault("radius", radii)
    labels.parameters.setdefault("wavelength", wavelengths)
    sweep = swept(GuideStudy(source, k, method, track, outputs), labels, executor, checkpoint)
    if batch is not None:
        return WaveguideModes(sweep, wavelengths)
    modes = sweep[0]
    modes.sweep = sweep
    return modes
