"""The walls of a cross-section: electric, magnetic, periodic, or with a surface impedance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.constants

from bbgpu.core.batch import Batch, on_host
from bbgpu.core.types import Name, Numbers, Selection
from bbgpu.mesh import Mesh
from bbgpu.spaces import Dirichlet, Periodic
from bbgpu.spaces.conditions import Condition, as_conditions

from .dispersion import KinkSearch, around, derivatives, kink_search

IMPEDANCE = scipy.constants.mu_0 * scipy.constants.c  # of free space, in ohms
Impedances: TypeAlias = Mapping[Name, Numbers | Batch | Callable[[float], complex]]


class Sheet(NamedTuple):
    """A surface impedance Z acts as a permittivity i Z₀ / (k Z) on its edges."""

    edges: np.ndarray
    weights: np.ndarray  # as those of a material's part
    impedances: np.ndarray  # over that of free space
    kinks: KinkSearch | None = None


def _admittance(value: object) -> np.ndarray:
    ohms = on_host(value)
    if (
        ohms.ndim > 1
        or ohms.dtype.kind not in "iufc"
        or not (np.isfinite(ohms) & (ohms != 0)).all()
    ):
        raise ValueError(f"a surface impedance must be finite and not zero, not {value!r}")
    return IMPEDANCE / (ohms + 0j)


@dataclass(frozen=True)
class Walls:
    """The user's walls.

    Without `pec`, all that is not periodic and has no impedance is electric.
    """

    pec: Selection | None
    periodic: Periodic | Sequence[Periodic] | None = None
    impedance: Impedances | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(x, Periodic) for x in as_conditions(self.periodic)):
            raise TypeError("periodic takes Periodic(source, target), or a list of them")
        if not isinstance(self.impedance, Mapping | None):
            raise TypeError("impedance takes a dict from boundaries to values in ohms")

    @property
    def lengths(self) -> list[int | None]:
        """The lengths of the batches among the phases and the impedances."""
        values = [on_host(x) for x in (self.impedance or {}).values() if not callable(x)]
        return [x.batch for x in as_conditions(self.periodic)] + [len(x) for x in values if x.ndim]

    def sample(self, index: int) -> "Walls":
        periodic = [x.sample(index, None) for x in as_conditions(self.periodic)]  # type: ignore[arg-type]
        impedance = {
            name: x if callable(x) or not on_host(x).ndim else on_host(x)[index]
            for name, x in (self.impedance or {}).items()
        }
        return Walls(self.pec, periodic, impedance)  # type: ignore[arg-type]

    def electric(self, mesh: Mesh, others: Sequence[Selection] = ()) -> np.ndarray:
        """The edges of the electric walls. `others` are no walls at all."""
        conditions = as_conditions(self.periodic)
        places = [x for condition in conditions for x in condition.places() if x is not None]
        taken = mesh.select_edges([*places, *(self.impedance or {}), *others])
        if self.pec is None or self.pec is True:
            return np.setdiff1d(mesh.select_edges(), taken)
        edges = mesh.select_edges(self.pec)
        if np.isin(edges, taken).any():
            raise ValueError(
                "an edge that is periodic, a port or an impedance cannot be in pec too"
            )
        return edges

    def conditions(self, mesh: Mesh) -> list[Condition]:
        return [Dirichlet(on=self.electric(mesh)), *as_conditions(self.periodic)]

    def sheets(self, mesh: Mesh, wavelengths: np.ndarray) -> list[Sheet]:
        sheets = []
        distinct, which = np.unique(wavelengths, return_inverse=True)
        for name, value in (self.impedance or {}).items():
            kinks = None
            if callable(value):
                kinks = kink_search(value, value, distinct)
                values = around(lambda x, f=value: _admittance(f(x)), distinct)  # type: ignore[misc]
                own, slope, bend = derivatives(values)[:, which]
            else:
                own, slope, bend = np.eye(3, 1) * _admittance(value) * np.ones(len(wavelengths))
            weights = np.stack([own, own + slope, 2 * slope + bend]) * 0.5j * wavelengths / np.pi
            weights = weights if weights.imag.any() else weights.real
            sheets.append(Sheet(mesh.select_edges(name), weights, 1 / own, kinks))
        return sheets
