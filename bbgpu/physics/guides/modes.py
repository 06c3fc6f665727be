"""The modes of one cross-section, or of a batch."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from bbgpu.core.types import Name, Selection
from bbgpu.spaces import Field
from bbgpu.sweeps.modes.result import ModeResults
from bbgpu.sweeps.store.result import Sweep
from bbgpu.sweeps.store.table import Table

from .mode import WaveguideMode, decibels


class WaveguideModes(ModeResults):
    """The modes of a waveguide.

    `[i]` is one, or in a batch those of one sample. Arrays are on the host.
    """

    quantities = ("n_eff",)

    def __init__(
        self, items: list[WaveguideMode] | Sweep, wavelengths: np.ndarray | None = None
    ) -> None:
        super().__init__(items)
        self.wavelength = self[0].wavelength if wavelengths is None else wavelengths
        self._found: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"<WaveguideModes: n_eff {np.array2string(self.n_eff, precision=8, threshold=12)}>"

    def numbers(self) -> np.ndarray:
        return self.n_eff

    def shapes(self) -> list[Field | None]:
        return [mode.E_t if np.isfinite(mode.n_eff) else None for mode in self]

    def _of_each(self, number: Callable[[WaveguideMode], complex]) -> np.ndarray:
        if not self.is_batch:
            return np.array([number(mode) for mode in self])
        rows = [[number(mode) for mode in self[i]] for i in np.flatnonzero(self.ok).tolist()]
        values = np.full(self.n_eff.shape, np.nan, np.result_type(np.array(rows), float))
        values[self.ok] = rows
        return values

    def _gathered(self, name: str) -> np.ndarray:
        """Collect a number from every mode when it is first asked for,
        since that takes the fields.
        """
        if name not in self._found:
            self._found[name] = self._of_each(attrgetter(name))
        return self._found[name].copy()

    def exported(self) -> Table:
        table = self.table
        names = ("n_group", "loss", "te_fraction")
        outputs = {name: column.array for name, column in table.columns.items()}
        more = {name: getattr(self, name).reshape(len(table), -1) for name in names}
        table = table.with_outputs(outputs | {k: x for k, x in more.items() if k not in outputs})
        dimensions = {name: ["mode"] for name in more if name not in outputs}
        table.labels = replace(table.labels, dimensions=table.labels.dimensions | dimensions)
        return table

    @property
    def n_eff(self) -> np.ndarray:
        return (
            self.table.columns["n_eff"].array.copy() if self.is_batch else self._gathered("n_eff")
        )

    @property
    def n_group(self) -> np.ndarray:
        return self._gathered("n_group")

    @property
    def loss(self) -> np.ndarray:
        return decibels(2 * np.pi * self.n_eff / np.asarray(self.wavelength)[..., None])

    @property
    def te_fraction(self) -> np.ndarray:
        return self._gathered("te_fraction")

    @property
    def pml_fraction(self) -> np.ndarray:
        return self._gathered("pml_fraction")

    @property
    def dispersion(self) -> np.ndarray:
        return self._gathered("dispersion")

    @property
    def effective_area(self) -> np.ndarray:
        return self._gathered("effective_area")

    def confinement(self, region: Selection) -> np.ndarray:
        return self._of_each(lambda mode: mode.confinement(region))

    def impedance(self, conductor: Name | list[Name]) -> np.ndarray:
        return self._of_each(lambda mode: mode.impedance(conductor))
