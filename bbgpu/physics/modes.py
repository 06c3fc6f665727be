"""Waveguide modes that know their physics."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.constants

from bbgpu.core.types import Numbers
from bbgpu.forms import load, mass
from bbgpu.solvers.eigen.pairs import peak_phases
from bbgpu.spaces import Field, HDiv, curl, grad
from bbgpu.sweeps.modes.result import ModeResults
from bbgpu.sweeps.store.result import Sweep
from bbgpu.sweeps.store.table import Table
from bbgpu_backends import Array

IMPEDANCE = scipy.constants.mu_0 * scipy.constants.c  # of free space, in ohms


def _loss(beta: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(beta), 20 / np.log(10) * beta.imag, np.nan)


class WaveguideMode:
    """The fields carry unit power: ½ Re ∫ E × conj(H) · z = 1, with lengths in the mesh's unit.

    `E_t`, `E_z`, `H_t` and `H_z` are fields. Inside a PML they have no physical meaning.
    """

    def __init__(
        self,
        w: Field,
        phi: Field,
        wavelength: float,
        n_eff: complex,
        group_index: Callable[[], float],
        keeps_phase: bool = False,
    ) -> None:
        self._keeps_phase = keeps_phase
        self._w, self._phi, self._group_index = w, phi, group_index
        self.wavelength, self.n_eff, self.report = wavelength, n_eff, w.report
        self.beta = 2 * np.pi / wavelength * n_eff

    def __repr__(self) -> str:
        return f"<WaveguideMode: n_eff {self.n_eff:.8g} at wavelength {self.wavelength:g}>"

    def __getstate__(self) -> dict[str, object]:
        """Without the whole problem, which only the group index needs."""
        return self.__dict__ | {"n_group": self.n_group, "_group_index": None}

    @property
    def loss(self) -> float:
        """In dB for each unit of length."""
        return float(_loss(np.asarray(self.beta)))

    @cached_property
    def n_group(self) -> float:
        return self._group_index() if np.isfinite(self.n_eff) else np.nan

    @cached_property
    def te_fraction(self) -> float:
        """The share of |E_x|² in |E_t|²."""
        if not np.isfinite(self.n_eff):
            return np.nan
        E = self.E_t
        return float(mass(E.space, ((1, 0), (0, 0)))(E, E.conj()).real / E.norm() ** 2)

    @cached_property
    def _transverse(self) -> Field:
        w, phi, backend = self._w, self._phi, self._w.backend
        flat = backend.xp.reshape(phi.coefficients, (-1,))
        return w - Field(w.space, backend.apply(grad(phi.space).broken(w.space), flat))

    @property
    def phase(self) -> complex:
        """Of the largest coefficient of E_t as it was found, which only a tracked mode keeps."""
        backend = self._w.backend
        column = backend.xp.reshape(self._transverse.coefficients, (-1, 1))
        return peak_phases(backend, column)[0].item()

    @cached_property
    def _normalized(self) -> tuple[Field, Field, Field]:
        """E_t, w and φ."""
        if not np.isfinite(self.n_eff):
            raise ValueError("this mode does not propagate")
        E, w, phi, phase = (
            self._transverse,
            self._w,
            self._phi,
            1 if self._keeps_phase else self.phase,
        )
        power = mass(w.space)(E, (w * (self.n_eff / IMPEDANCE)).conj()).real / 2
        scale = (phase.conjugate() if phase.imag else phase.real) / abs(power) ** 0.5
        return E * scale, w * scale, phi * scale

    @property
    def E_t(self) -> Field:
        return self._normalized[0] * 1  # the caller's own copy

    @property
    def E_z(self) -> Field:
        return self._normalized[2] * (-1j * self.beta)

    @property
    def _turned_H(self) -> Field:
        """H_t × z, so that E × H · z is a dot product."""
        return self._normalized[1] * (self.n_eff / IMPEDANCE)

    @property
    def H_t(self) -> Field:
        V = self._w.space
        return Field(
            HDiv(V.mesh, V.degree, trimmed=True, backend=V.backend), self._turned_H.coefficients
        )

    @property
    def H_z(self) -> Field:
        return curl(self._normalized[1]) * (self.wavelength / (2j * np.pi * IMPEDANCE))

    def E(self, x: Numbers, y: Numbers) -> Array:
        """(E_x, E_y, E_z) at points."""
        return _three(self.E_t, self.E_z, x, y)

    def H(self, x: Numbers, y: Numbers) -> Array:
        """(H_x, H_y, H_z) at points."""
        return _three(self.H_t, self.H_z, x, y)

    def overlap(self, other: "WaveguideMode") -> complex:
        """¼ ∫ (E × conj(H') + conj(E') × H) · z: one with itself. The meshes may differ."""

        def against(theirs: Field, mine: Field) -> complex:
            conjugate = theirs.conj()
            values = (
                conjugate if theirs.mesh is mine.mesh else lambda x, y: conjugate(x, y, outside=0.0)
            )
            return complex(load(mine.space, values)(mine))

        return complex(against(other._turned_H, self.E_t) + against(other.E_t, self._turned_H)) / 4


def _three(transverse: Field, axial: Field, x: Numbers, y: Numbers) -> Array:
    backend, xp = axial.backend, axial.backend.xp
    parts = [transverse(x, y), backend.asarray(axial(x, y))[None, ...]]
    return xp.concat([backend.cast(part, xp.complex128) for part in parts])


class WaveguideModes(ModeResults):
    """`[i]` is a mode, or in a batch the modes of one sample. Arrays are on the host."""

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

    def _gathered(self, name: str) -> np.ndarray:
        """What takes the fields is found when it is first asked for."""
        if not self.is_batch:
            return np.array([getattr(mode, name) for mode in self])
        if name not in self._found:
            values = np.full(self.n_eff.shape, np.nan)
            for sample in np.flatnonzero(self.ok).tolist():
                values[sample] = getattr(self[sample], name)
            self._found[name] = values
        return self._found[name].copy()

    def exported(self) -> Table:
        table, names = self.table, ("n_group", "loss", "te_fraction")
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
        return _loss(2 * np.pi * self.n_eff / np.asarray(self.wavelength)[..., None])

    @property
    def te_fraction(self) -> np.ndarray:
        return self._gathered("te_fraction")
