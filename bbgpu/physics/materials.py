"""Permittivities as (a part in space) × (a part in wavelength), and the stretching of a PML."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbgpu.calculus.coefficients import Coefficient, region_owners
from bbgpu.mesh import Mesh
from bbgpu.spaces import L2, Field
from bbgpu_backends import Array, to_numpy

Layers = float | Mapping[str, float]  # one thickness, or one for each of some sides
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}
PML_STRENGTH = 5.0  # the imaginary part of the stretch at the wall


@dataclass
class Material:
    region: Array  # a mask of triangles
    profile: Any  # a scalar coefficient
    dispersion: Callable[[float], Any]

    def diagonal(self, wavelengths: Array) -> Array:
        """(wavelengths, 3)."""
        return np.array(
            [_diagonal(self.dispersion(wavelength)) for wavelength in wavelengths.tolist()]
        )

    def largest(self, mesh: Mesh, wavelengths: Array) -> Array:
        """The largest real part at each wavelength."""
        peak = 1.0
        if not np.isscalar(self.profile):
            sampled = L2(mesh, 1, backend="numpy").interpolate(self.profile)
            peak = sampled.coefficients.real[self.region].max()
        return peak * self.diagonal(wavelengths).real.max(axis=1)


def _diagonal(value: object) -> Array:
    tensor = to_numpy(value) * 1.0
    if tensor.shape == (3, 3) and (tensor == np.diag(tensor.diagonal())).all():
        tensor = tensor.diagonal()
    if tensor.shape not in ((), (3,)) or not np.isfinite(tensor).all() or not tensor.all():
        raise ValueError(
            f"a permittivity must be a nonzero number, or a diagonal (xx, yy, zz), not {value!r}"
        )
    return np.broadcast_to(tensor, 3)


def _takes_wavelength(function: Callable) -> bool:
    """One required argument is a wavelength; two are x and y."""
    try:
        inspect.signature(function).bind(1.0)
    except TypeError:
        return False
    except ValueError:  # a ufunc has no signature
        return getattr(function, "nin", 1) == 1
    return True


def _material(value: Any, region: Array) -> Material:
    if callable(value) and not isinstance(value, Field) and _takes_wavelength(value):
        return Material(region, 1, value)
    if callable(value) or (
        not isinstance(value, tuple)
        and getattr(value, "shape", np.shape(value) if isinstance(value, list) else ())
        == region.shape
    ):
        return Material(region, value, lambda _: 1.0)
    return Material(region, 1, lambda _: value)


def materials(mesh: Mesh, permittivity: Coefficient) -> list[Material]:
    if not isinstance(permittivity, Mapping):
        return [_material(permittivity, np.ones(mesh.n_triangles, bool))]
    owner = region_owners(mesh, permittivity, np.ones(mesh.n_triangles, bool), "the permittivity")
    return [_material(x, owner == i) for i, x in enumerate(permittivity.values()) if i in owner]


def stretching(mesh: Mesh, pml: Layers) -> Callable[[Array, Array], list[Array]]:
    """(s_x, s_y) for layers inside the bounding box: one thickness, or a dict by side."""
    layers = dict(pml) if isinstance(pml, Mapping) else dict.fromkeys(SIDES, pml)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    for side, thickness in layers.items():
        if side not in SIDES:
            raise ValueError(f"unknown PML side {side!r}; the sides are {list(SIDES)}")
        if not 0 < thickness < (high - low)[SIDES[side][0]]:
            raise ValueError(
                f"the PML's thickness must be positive and fit the mesh, not {thickness}"
            )

    def stretch(x: Array, y: Array) -> list[Array]:
        factors = [1 + 0j * x, 1 + 0j * y]
        for side, thickness in layers.items():
            axis, outward = SIDES[side]
            wall = float((high if outward > 0 else low)[axis])
            depth = 1 + ((x, y)[axis] - wall) * (outward / float(thickness))
            factors[axis] = factors[axis] + 1j * PML_STRENGTH * ((depth + abs(depth)) / 2) ** 2
        return factors

    return stretch
