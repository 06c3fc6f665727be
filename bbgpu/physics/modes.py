"""Waveguide modes that know their physics."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.constants

from bbgpu.core.types import Numbers
from bbgpu.forms import load, mass
from bbgpu.spaces import Field, HDiv, curl, grad
from bbgpu_backends import Array

IMPEDANCE = scipy.constants.mu_0 * scipy.constants.c  # of free space, in ohms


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
    ) -> None:
        self._w, self._phi, self._group_index = w, phi, group_index
        self.wavelength, self.n_eff, self.report = wavelength, n_eff, w.report
        self.beta = 2 * np.pi / wavelength * n_eff

    def __repr__(self) -> str:
        return f"<WaveguideMode: n_eff {self.n_eff:.8g} at wavelength {self.wavelength:g}>"

    @property
    def loss(self) -> float:
        """In dB for each unit of length."""
        return float(20 / np.log(10) * np.imag(self.beta)) if np.isfinite(self.beta) else np.nan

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
    def _normalized(self) -> tuple[Field, Field, Field]:
        """E_t, w and φ, with the largest coefficient of E_t real and positive."""
        if not np.isfinite(self.n_eff):
            raise ValueError("this mode does not propagate")
        w, phi, backend, xp = self._w, self._phi, self._w.backend, self._w.backend.xp
        slope = backend.apply(grad(phi.space).broken(w.space), xp.reshape(phi.coefficients, (-1,)))
        E = w - Field(w.space, slope)
        flat = xp.reshape(E.coefficients, (-1,))
        phase = np.sign(complex(flat[int(xp.argmax(xp.abs(flat)))]))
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


class WaveguideModes(Sequence):
    """`[i]` is a mode, or for an array of wavelengths the modes at one. Arrays are on the host."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index[0]][index[1]] if isinstance(index, tuple) else self._items[index]

    def __repr__(self) -> str:
        return f"<WaveguideModes: n_eff {np.array2string(self.n_eff, precision=8, threshold=12)}>"

    def _gathered(self, name: str) -> np.ndarray:
        return np.array([getattr(item, name) for item in self._items])

    @property
    def wavelength(self) -> Any:
        single = isinstance(self._items[0], WaveguideMode)
        return self._items[0].wavelength if single else self._gathered("wavelength")

    @property
    def n_eff(self) -> np.ndarray:
        return self._gathered("n_eff")

    @property
    def n_group(self) -> np.ndarray:
        return self._gathered("n_group")

    @property
    def loss(self) -> np.ndarray:
        return self._gathered("loss")

    @property
    def te_fraction(self) -> np.ndarray:
        return self._gathered("te_fraction")
