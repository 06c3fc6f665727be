"""Permittivities as (a part in space) × (a part in wavelength), and the stretching of a PML."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbgpu.calculus.coefficients import Coefficient, region_owners
from bbgpu.calculus.evaluation import OnMesh
from bbgpu.core.batch import Batch
from bbgpu.mesh import Mesh
from bbgpu.spaces import L2
from bbgpu_backends import Array, to_numpy

Layers = float | Mapping[str, float]  # one thickness, or one for each of some sides
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}
STEP = 1e-5  # relative, for the derivative of a dispersive permittivity
PML_STRENGTH = 5.0  # the imaginary part of the stretch at the wall


@dataclass
class Material:
    """Its function of wavelength has been called, and is not kept."""

    region: Array  # a mask of triangles
    profile: Any  # a scalar coefficient
    diagonal: np.ndarray  # (samples, 3)
    slopes: np.ndarray  # and the wavelength times its derivative

    def extremes(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray, bool]:
        """The least and the largest real part in each sample, and whether all of it is real."""
        if isinstance(self.profile, Batch):
            pieces = [x[:, self.region] for x in self.profile.pieces()]
            ends = np.concatenate([np.stack([x.real.min(1), x.real.max(1)], 1) for x in pieces])
            return ends[:, 0], ends[:, 1], not np.iscomplexobj(pieces[0])
        values = np.ones(1)
        if not np.isscalar(self.profile):
            sampled = L2(mesh, 1, backend="numpy").interpolate(self.profile)
            values = np.asarray(sampled.coefficients[self.region])
        is_real = not (np.iscomplexobj(values) or np.iscomplexobj(self.diagonal))
        own = self.diagonal.real
        return values.real.min() * own.min(axis=1), values.real.max() * own.max(axis=1), is_real


def _diagonal(value: object) -> np.ndarray:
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


def _slope(dispersion: Callable[[float], Any], wavelength: float, value: Array) -> Array:
    """λ dε/dλ. At the end of a table, which raises or stays flat beyond it, from the other side."""
    sides = []
    for step in STEP, -STEP:
        with contextlib.suppress(Exception):
            sides.append((_diagonal(dispersion(wavelength * (1 + step))) - value) / step)
    if not sides:
        return np.full(3, np.nan)
    return np.sum(sides, axis=0) / np.count_nonzero(sides, axis=0).clip(min=1)


def _material(value: Any, region: Array, wavelengths: np.ndarray) -> Material:
    ones = np.ones((len(wavelengths), 3))
    if (
        isinstance(value, Batch)
        and value.shape[1:] in ((), (3,))
        and value.shape[1:] != region.shape
    ):
        values = to_numpy(value.array).reshape(len(value), -1) * ones
        return Material(region, 1, values, 0 * values)
    if isinstance(value, Batch) and value.shape[1:] != region.shape:
        raise ValueError(
            f"a batch of permittivities must have shape ({len(value)},), ({len(value)}, 3) or "
            f"({len(value)}, {len(region)}), not {value.shape}"
        )
    if callable(value) and not isinstance(value, OnMesh) and _takes_wavelength(value):
        distinct, which = np.unique(wavelengths, return_inverse=True)
        values = np.array([_diagonal(value(x)) for x in distinct.tolist()])
        slopes = np.array([_slope(value, *x) for x in zip(distinct.tolist(), values, strict=True)])
        return Material(region, 1, values[which], slopes[which])
    shape = getattr(value, "shape", np.shape(value) if isinstance(value, list) else ())
    if callable(value) or isinstance(value, Batch) or shape == region.shape:
        return Material(region, value, ones, 0 * ones)
    return Material(region, 1, _diagonal(value) * ones, 0 * ones)


def materials(mesh: Mesh, permittivity: Coefficient, wavelengths: np.ndarray) -> list[Material]:
    """`wavelengths` has one for each sample."""
    everywhere = np.ones(mesh.n_triangles, bool)
    if not isinstance(permittivity, Mapping):
        return [_material(permittivity, everywhere, wavelengths)]
    owner = region_owners(mesh, permittivity, everywhere, "the permittivity")
    values = enumerate(permittivity.values())
    return [_material(x, owner == i, wavelengths) for i, x in values if i in owner]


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
