"""A part of a material in stretched coordinates, as the coefficient of a form."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bbgpu.calculus import piola
from bbgpu.calculus.coefficients import (
    FUNCTION_DEGREE,
    Coefficient,
    Evaluable,
    Tensor,
    as_number,
    parse,
)
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Entry, Points, is_zero, times
from bbgpu_backends import Backend, to_numpy

from .stretching import Stretching

SHAPES = (), (3,), (3, 3)
TensorBlock = Literal[
    "plane", "axis", "inverse axis", "along an edge", "axis on an edge", "tangent of an edge"
]


def entries(value: Tensor, inverted: bool) -> list[Entry]:
    """xx, xy, yx, yy and zz. If `inverted`, the plane's are those of ε⁻¹, turned by 90°."""
    given = value.entries
    if value.shape not in SHAPES:
        raise ValueError(f"a permittivity is a scalar, a diagonal or 3 × 3, not {value.shape}")
    if value.shape == (3, 3):
        if any(_largest(given[i]) for i in (2, 5, 6, 7)):
            raise ValueError("a permittivity must not couple the axis to the plane, by xz or yz")
        xx, xy, yx, yy, zz = (given[i] for i in (0, 1, 3, 4, 8))
    else:
        xx, yy, zz = given * (3 // math.prod(value.shape))
        xy = 0
        yx = 0
    if not inverted:
        return [xx, xy, yx, yy, zz]
    if value.shape == ():
        inverse = 1 / xx
        return [inverse, 0, 0, inverse, inverse]
    if not (_largest(xy) or _largest(yx)):
        return [1 / yy, 0, 0, 1 / xx, 1 / zz]
    scale = 1 / (xx * yy - xy * yx)
    lower = times(xy, scale)
    return [xx * scale, lower if xy is yx else times(yx, scale), lower, yy * scale, 1 / zz]


def _largest(entry: Entry) -> float:
    number = as_number(entry)
    return abs(number) if number is not None else float(abs(entry).max())


@dataclass
class Medium(Evaluable):
    """One block of the tensor, times the arc ** `power` of a bend."""

    mesh: Mesh
    backend: Backend
    profile: Coefficient
    block: TensorBlock
    stretching: Stretching
    curvature: float = 0.0
    power: int = 1
    inverted: bool = False

    def __post_init__(self) -> None:
        self.parsed = parse(self.profile, SHAPES, self.mesh, self.backend)
        self.degree = self.parsed.degree
        self.is_polynomial = False
        if self.is_stretched or (self.inverted and self.degree):
            self.degree = max(self.degree + 2, FUNCTION_DEGREE)

    @property
    def is_stretched(self) -> bool:
        return bool(self.stretching.layers or self.curvature)

    def to(self, backend: Backend) -> "Medium":
        return self if backend is self.backend else replace(self, backend=backend)

    def moved_to(self, mesh: Mesh) -> "Medium":
        return replace(self, mesh=mesh)

    def values(self, at: Points) -> Tensor:
        """Evaluate the block, transformed by the stretch of the PML and by the bend."""
        value = self.parsed.values(at)
        stretching = self.stretching
        xx, xy, yx, yy, zz = entries(value, self.inverted)
        sx: Entry
        sy: Entry
        arc: Entry
        sx = 1
        sy = 1
        arc = 1
        if self.is_stretched:
            sx, sy = (stretching.stretch(x, axis) for axis, x in enumerate(at.x))
            arc = stretching.arc(at.x[0], self.curvature) ** self.power if self.curvature else 1
        if self.block == "plane" and value.shape == () and not stretching.layers:
            return Tensor((), [times(xx, arc)])
        if self.block == "plane":
            upper = times(xy, arc)
            is_symmetric = xy is yx or (
                as_number(xy) is not None and as_number(xy) == as_number(yx)
            )
            first, last = (
                0 if is_zero(x) else x * arc * ratio for x, ratio in ((xx, sy / sx), (yy, sx / sy))
            )
            return Tensor((2, 2), [first, upper, upper if is_symmetric else times(yx, arc), last])
        area = sx * sy
        if self.block.endswith("edge"):
            assert at.edge is not None
            nx, ny = piola.edge_direction(self.mesh, at, at.edge, outward=True)
            area = sx * ny**2 + sy * nx**2 if stretching.layers else 1
        is_inverse = self.block in ("inverse axis", "along an edge", "tangent of an edge")
        scalar = times(zz, arc / area if is_inverse else arc * area)
        if self.block != "tangent of an edge":
            return Tensor((), [scalar])
        mixed = -scalar * nx * ny
        return Tensor((2, 2), [scalar * ny**2, mixed, mixed, scalar * nx**2])


def as_tensor(value: object) -> np.ndarray | None:
    """The permittivity as a 3 × 3 array if it is the same everywhere, or else None."""
    if callable(value) or isinstance(value, Evaluable):
        return None
    if isinstance(value, tuple | list):
        rows = [row if isinstance(row, tuple | list) else [row] for row in value[:4]]
        if any(callable(x) or np.size(x) > 3 for row in rows for x in row):
            return None
    array = to_numpy(value)
    if array.shape not in SHAPES:
        return None
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"a permittivity must hold finite numbers, not {value!r}")
    return array * 1.0 if array.ndim == 2 else np.eye(3) * array
