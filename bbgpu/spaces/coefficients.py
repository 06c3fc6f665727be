"""Every kind of coefficient, evaluated at points as a tensor of arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu_backends import Array, Backend, to_numpy

# Quadrature order added for a function, whose degree is unknown.
FUNCTION_DEGREE = 4


class Tensor(NamedTuple):
    """Entries in row-major order: numbers, or arrays (points or 1, triangles)."""

    shape: tuple[int, ...]
    entries: list[Any]


class Evaluable:
    """What knows its own values on a mesh."""

    mesh: Mesh
    backend: Backend | None = None
    degree: int

    def values(self, at: Points) -> Tensor:
        raise NotImplementedError


class PerTriangle(Evaluable):
    degree = 0

    def __init__(self, mesh: Mesh, array: Array) -> None:
        self.mesh, self.array = mesh, array

    def values(self, at: Points) -> Tensor:
        return Tensor((), [at.select(at.backend.asarray(self.array))[None, :]])


def is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "dtype") and not isinstance(value, Evaluable)


def as_number(value: Any) -> int | float | complex | None:
    """A Python number, with 0 and 1 as the integers that products skip; None for anything else."""
    if is_array(value) and value.shape == ():
        value = to_numpy(value).item()
    if not isinstance(value, int | float | complex):
        return None
    if not np.isfinite(complex(value)):
        raise ValueError(f"a coefficient must be finite, not {value}")
    if isinstance(value, complex):
        return value
    return int(value) if value in (0, 1) else float(value)


def _floating(array: Array, backend: Backend) -> Array:
    array = backend.asarray(array)
    if getattr(array.dtype, "kind", "f") not in "biufc":
        raise TypeError(f"a coefficient must hold numbers, not {array.dtype}")
    xp = backend.xp
    return backend.cast(array, xp.complex128 if backend.is_complex(array) else xp.float64)


class Coefficient:
    """A number, tensor, per-triangle array, field or function; or a tuple of them."""

    def __init__(self, value: Any, mesh: Mesh, backend: Backend, scalar: bool = True) -> None:
        """`scalar` says whether one value for each triangle could be meant."""
        self.mesh, self.backend = mesh, backend
        self.degree = 0
        self.varies = False
        self.tree = self._parse(value, scalar)

    def _parse(self, value: Any, scalar: bool) -> Any:
        if (number := as_number(value)) is not None:
            return number
        if isinstance(value, Evaluable) and value.mesh is self.mesh:
            if value.backend not in (None, self.backend):
                value = value.to(self.backend)  # type: ignore[attr-defined]
            self.degree = max(self.degree, value.degree)
            self.varies |= value.degree > 0
            return value
        if callable(value):
            self.degree, self.varies = max(self.degree, FUNCTION_DEGREE), True
            return value
        n = self.mesh.n_triangles
        if isinstance(value, list) and len(value) == n and np.ndim(value[0]) == 0 and scalar:
            value = value if callable(value[0]) else np.array(value)
        if is_array(value):
            if value.shape == (n,) and (scalar or n > 3):
                array = _floating(value, self.backend)
                if (index := _first_non_finite(array, self.backend)) is not None:
                    raise ValueError(f"the coefficient is not finite on triangle {index}")
                return PerTriangle(self.mesh, array)
            if value.shape[0] > 64 or (value.shape[0] == n > 3):
                raise ValueError(
                    f"a coefficient of shape {tuple(value.shape)} is neither a tensor nor one "
                    f"value for each of the {n} triangles, with components first"
                )
            per_triangle = value.shape[-1] == n and (n > 3 or value.ndim > 2)
            return tuple(self._parse(value[i, ...], per_triangle) for i in range(value.shape[0]))
        if isinstance(value, tuple | list) and len(value):
            return tuple(self._parse(entry, is_array(entry) and n > 3) for entry in value)
        if isinstance(value, Mapping):
            raise TypeError("a dict by region must be the whole coefficient, not a part of one")
        raise TypeError(f"{value!r} is not a coefficient")

    def at(self, at: Points) -> Tensor:
        return self._evaluate(self.tree, at)

    def _evaluate(self, node: Any, at: Points) -> Tensor:
        if isinstance(node, tuple):
            return _joined([self._evaluate(entry, at) for entry in node])
        if isinstance(node, Evaluable) and node.mesh is self.mesh:
            return node.values(at)
        if not callable(node):
            return Tensor((), [node])
        xp = at.backend.xp
        x = [xp.reshape(component, (-1,)) for component in at.x]
        try:
            result = node(*x)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:
                raise
            names = ", ".join("xyz"[: len(x)])
            raise TypeError(f"on this mesh a function must take ({names}): {error}") from None
        return _from_result(result, x, at)


def _first_non_finite(array: Array, backend: Backend) -> int | None:
    xp = backend.xp
    finite = xp.isfinite(array)
    return None if bool(xp.all(finite)) else int(xp.argmin(xp.astype(finite, xp.int8)))


def _joined(parts: list[Tensor]) -> Tensor:
    if len({part.shape for part in parts}) != 1:
        raise ValueError("the components of a coefficient have different shapes")
    return Tensor((len(parts), *parts[0].shape), [x for part in parts for x in part.entries])


def _from_result(result: Any, x: list[Array], at: Points) -> Tensor:
    if (number := as_number(result)) is not None:
        return Tensor((), [number])
    n = x[0].shape[0]
    if is_array(result) and result.shape == (n,):
        values = _floating(result, at.backend)
        if (index := _first_non_finite(values, at.backend)) is not None:
            place = ", ".join(f"{float(component[index]):.6g}" for component in x)
            raise ValueError(f"a function is not finite at ({place})")
        return Tensor((), [at.backend.xp.reshape(values, at.shape)])
    if is_array(result):
        if result.shape[0] > 64 or (result.shape[0] == n > 3):
            raise ValueError(
                f"a function returned shape {tuple(result.shape)} for {n} points; "
                f"components must come first"
            )
        result = [result[i, ...] for i in range(result.shape[0])]
    if not isinstance(result, tuple | list):
        raise TypeError(f"a function must return numbers or arrays, not {type(result).__name__}")
    return _joined([_from_result(entry, x, at) for entry in result])


def conformed(value: Tensor, shape: tuple[int, ...], what: str) -> Tensor:
    """`value` if it has this shape. Zero has every shape."""
    if value.shape == () and isinstance(value.entries[0], int) and value.entries[0] == 0:
        return Tensor(shape, [0] * int(np.prod(shape)))
    if value.shape != shape:
        raise ValueError(f"{what} has shape {value.shape}, but shape {shape} is needed")
    return value
