"""The S-matrices of a planar device."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy.constants

from bbgpu.calculus.batched.summands import length_of
from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.checks import batch_length, check_choice, check_integer
from bbgpu.core.types import FilePath, Name, Numbers, Selection
from bbgpu.mesh import Mesh
from bbgpu.spaces import H1, Field
from bbgpu.sweeps.engine import run
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.store.result import Results, Sweep
from bbgpu_backends import Backend, warn

from ..planar import ScalarWaves
from ..samples import as_batch, checked_wavelengths
from ..stretching import SIDES, Layers, Stretching, has_fixed_walls
from ..walls import Walls
from .device import Device
from .problem import RTOL
from .study import PortStudy
from .touchstone import write_touchstone


class SParameters(Results):
    """The S-matrices `s[sample, out, in]`.

    Rows and columns are `ports`: pairs of a name and a mode.

    `n_eff[sample]` holds the indices of these modes, and `[sample]` the field that each excites.
    """

    def __init__(
        self,
        sweep: Sweep[list[Field]],
        wavelength: np.ndarray,
        ports: list[tuple[Name, int]],
        voltage_signs: np.ndarray,
    ) -> None:
        """`voltage_signs` (out, in) turn `s` into the S-matrix of voltage waves."""
        self._voltage_signs = voltage_signs
        self.sweep = sweep
        self.table = sweep.table
        self.wavelength = wavelength
        self.ports = ports
        self.s = sweep.outputs["s"]
        self.n_eff = sweep.outputs["n_eff"]
        self.residuals = sweep.residuals

    _voltage_signs = np.ones((1, 1))  # for a result that an earlier release has pickled

    @property
    def names(self) -> list[str]:
        has_several = any(mode for _, mode in self.ports)
        return [f"{name}:{mode}" if has_several else str(name) for name, mode in self.ports]

    def __len__(self) -> int:
        return len(self.sweep)

    def __getitem__(self, sample: int) -> list[Field]:
        return self.sweep[sample]

    def __repr__(self) -> str:
        return f"<SParameters of {self.names}: {self.ok.sum()} of {len(self)} samples ok>"

    def to_touchstone(self, path: FilePath, unit: float) -> None:
        """Write a Touchstone file, of voltage waves, conjugated for exp(+jωt).

        `unit` is that of the mesh in metres, such as 1e-6.
        """
        if not 0 < unit < np.inf:
            raise ValueError(f"unit is the mesh's unit of length in metres, and cannot be {unit}")
        hertz = scipy.constants.c / (unit * self.wavelength)
        write_touchstone(path, hertz, self.s * self._voltage_signs, self.names)


def _counts(
    ports: Name | Sequence[Name], modes: int | Sequence[int] | Mapping[Name, int]
) -> dict[Name, int]:
    """Check the user's ports and modes, and give the number of modes by port."""
    names = [ports] if isinstance(ports, str | int) else list(ports)
    if (
        not names
        or not all(isinstance(x, str | int | np.integer) for x in names)
        or len(set(names)) < len(names)
    ):
        raise ValueError(f"ports must be names of boundaries, each once, not {ports!r}")
    if isinstance(modes, Mapping):
        counts = [modes.get(x, 1) for x in names] if set(modes) <= set(names) else []
    else:
        counts = list(modes) if isinstance(modes, Iterable) else [modes] * len(names)
    if len(counts) != len(names):
        raise ValueError(f"modes must be a number, or one for each of the ports {names}")
    return {x: check_integer(n, "modes", 1, 2**31) for x, n in zip(names, counts, strict=True)}


def _beside(mesh: Mesh, names: Iterable[Name], thickness: float) -> dict[str, float]:
    """Layers on the sides that have no port."""
    first = getattr(mesh, "first", mesh)
    ends = first.points[first.edges[mesh.select_edges(list(names))]]
    sides = {}
    for side, (axis, outward) in SIDES.items():
        x = outward * first.points[:, axis]
        if not (outward * ends[:, :, axis] >= x.max() - 1e-6 * np.ptp(x)).all(axis=1).any():
            sides[side] = thickness
    return sides


def _voltage_signs(mesh: Mesh, counts: dict[Name, int]) -> np.ndarray:
    """The signs (out, in) between waves of H_z and waves of voltage.

    With the same H_z, a wave that leaves has the opposite E of one that enters. A port's voltage
    points up or to the right. But of two ports, both refer to the same wall.
    """
    polarities = []
    for name in counts:
        edge = mesh.select_edges(name)[:1]
        start, end = mesh.points[mesh.edges[edge[0]]]
        # E of an entering wave points clockwise along the boundary.
        x, y = (start - end) * mesh.topology.senses(mesh.orientation, mesh.topology.sides[edge, 0])
        polarities.append(np.sign(y if abs(y) >= 0.999 * abs(x) else x))
    by_mode = np.repeat([1, -1] if len(counts) == 2 else polarities, list(counts.values()))
    return -np.outer(by_mode, by_mode)


def s_parameters(
    mesh: Mesh | Sequence[Mesh],
    permittivity: Coefficient,
    wavelength: Numbers,
    ports: Sequence[Name],
    *,
    polarization: str = "Ez",
    modes: int | Sequence[int] | Mapping[Name, int] = 1,
    pec: Selection | None = None,
    pml: Layers | None = None,
    degree: int = 3,
    method: str = "auto",
    backend: str | Backend = "auto",
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    parameters: Mapping[str, Iterable] | None = None,
) -> SParameters:
    """The scattering between the modes of a planar device's ports, for exp(-iωt).

    Modes carry unit power, phases are those at the ports, and each mode's out-of-plane field is
    positive at its peak. Whatever else reaches a port leaves through it, without reflection.

    Parameters
    ----------
    mesh : Mesh, or a batch of meshes
    permittivity : as in `waveguide_modes`
    wavelength : float or 1-D array
        In the mesh's unit of length.
    ports : list of names
        Straight parts of the boundary, beyond which the guide goes on at a right angle.
    polarization : {"Ez", "Hz"}
        The field that points out of the plane.
    modes : int, or a list or a dict with one for each port
    pec : selection, optional
        The electric walls, by default all that is no port. The rest are magnetic.
    pml : float or dict by side, optional
        The thickness of absorbing layers inside the bounding box. One number is for all the sides
        that have no port.
    degree : int
    method : {"auto", "direct", "reduced"}
        As in `sweep`.
    backend : {"auto", "numpy", "cupy"}
    executor, checkpoint, parameters : optional
        As in `sweep`.

    Returns
    -------
    SParameters
        With `s[sample, out, in]`, by port and then by mode, which is NaN for a mode that is cut
        off. It has `to_touchstone`, `[sample]` for the fields, and the exports of a sweep.

    Raises
    ------
    MeshError
        If a port is not straight, is not on the boundary, or lies behind a PML.
    ValueError
        If a triangle has no permittivity, or a wavelength is not positive.

    Examples
    --------
    >>> through = bb.s_parameters(bb.unit_square(6), 1, 1.2, ["left", "right"]).s[0, 1, 0]
    >>> print(f"{abs(through):.6f} {np.angle(-through) / np.pi:.4f}")
    1.000000 0.3333
    """
    check_choice(method, ("auto", "direct", "reduced"))
    whole = as_batch(mesh)
    if not isinstance(whole, Mesh):
        raise ValueError("these meshes differ in more than their points: take one at a time")
    given = checked_wavelengths(wavelength)
    counts = _counts(ports, modes)
    batch = batch_length([whole.batch, length_of(permittivity), *given.shape])
    wavelengths = np.broadcast_to(given, batch or 1).copy()
    layers = pml if pml is None or isinstance(pml, Mapping) else _beside(whole, counts, pml)
    if not has_fixed_walls(whole, layers):
        raise ValueError("in a batch of meshes, a side that has a PML must not move")
    space = H1(whole, degree, backend=backend)
    waves = ScalarWaves(
        space, permittivity, wavelengths, polarization, Stretching.of(whole, layers)
    )
    study = PortStudy(Device(waves, wavelengths, counts, Walls(pec)), method, waves.is_magnetic)
    labels = labelled(parameters, len(wavelengths))
    labels.parameters.setdefault("wavelength", wavelengths)
    labels.dimensions |= {"s": ["out", "in"], "n_eff": ["in"]}
    channels = [(name, mode) for name, count in counts.items() for mode in range(count)]
    signs = _voltage_signs(space.first.mesh, counts) if waves.is_magnetic else np.ones((1, 1))
    result = SParameters(
        run(study, RTOL, labels, executor, checkpoint), wavelengths, channels, signs
    )
    cut_off = np.argwhere(np.isnan(result.n_eff) & result.ok[:, None])
    if len(cut_off):
        sample = cut_off[0, 0]
        name, mode = channels[cut_off[0, 1]]
        warn(
            f"mode {mode} of the port {name!r} does not propagate at wavelength "
            f"{wavelengths[sample]:g}, so its S-parameters are NaN there"
        )
    return result
