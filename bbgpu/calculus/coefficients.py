"""Every kind of coefficient, evaluated at points as a tensor of arrays."""

import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeGuard

import numpy as np

from bbgpu.core.batch import Batch
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Name
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.mesh.geometry import Points, Repeated, Vector, is_zero
from bbgpu_backends import Array, Backend, to_numpy

# Quadrature order added for a function, whose degree is unknown.
FUNCTION_DEGREE = 4
ELSEWHERE = ...  # in a dict by region: this one is integrated by another term

Shapes: TypeAlias = tuple[tuple[int, ...], ...]
"""The shapes that a value may have in its place. Where an array fits several, the first counts."""


class Tensor(NamedTuple):
    """Entries in row-major order: numbers, or arrays (points or 1, triangles)."""

    shape: tuple[int, ...]
    entries: Vector


class Evaluable(ABC):
    """A coefficient that can be evaluated at points.

    Its degree is zero if it is constant on triangles.
    """

    mesh: Mesh
    degree = 0
    batch: int | None = None  # its samples, if it is evaluated on a mesh's `stack`
    depth = 0  # of the tree of its parts
    is_polynomial = True  # otherwise its degree is only a hint for quadrature

    @abstractmethod
    def values(self, at: Points) -> Tensor: ...

    def known_shape(self) -> tuple[int, ...] | None:
        """The shape of a value, or None if only an evaluation can tell."""
        return None

    def to(self, backend: Backend) -> "Evaluable":
        return self

    def moved_to(self, mesh: Mesh) -> "Evaluable":
        """The same coefficient on some samples of its batch of meshes."""
        return self

    def picked(self, samples: int | np.ndarray) -> "Evaluable":
        """Of a batch: one sample, or the batch of several."""
        return self

    def features(self, n_entries: int) -> list[np.ndarray]:
        """Arrays (samples, a few) that tell its samples apart."""
        return []

    def multiples(self) -> "list[tuple[Batch, Evaluable]] | None":
        """A batch as a sum of a few weights times ordinary coefficients, if it is known to be."""
        return None


Coefficient: TypeAlias = (
    complex
    | Array
    | Callable
    | Evaluable
    | Batch
    | Sequence["Coefficient"]
    | Mapping[Name, "Coefficient"]
)
"""A number, a tensor, a value for each triangle, a function of position, a field, a tuple of
components, a batch, or a dict of these by region."""


def is_array(value: object) -> TypeGuard[Array]:
    return hasattr(value, "shape") and hasattr(value, "dtype") and not isinstance(value, Evaluable)


def as_number(value: object) -> int | float | complex | None:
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


class Constant(Evaluable):
    """One number on the whole mesh."""

    def __init__(self, number: complex) -> None:
        self.number = number

    def known_shape(self) -> tuple[int, ...]:
        return ()

    def values(self, at: Points) -> Tensor:
        return Tensor((), [self.number])


class PerTriangle(Evaluable):
    """One number on each triangle."""

    def __init__(self, mesh: Mesh, array: Array) -> None:
        self.mesh = mesh
        self.array = array

    def known_shape(self) -> tuple[int, ...]:
        return ()

    def values(self, at: Points) -> Tensor:
        return Tensor((), [at.select(at.backend.asarray(self.array))[None, :]])


class Composite(Evaluable):
    """A coefficient whose values follow from those of its parts at the same points."""

    parts: list[Evaluable]

    @abstractmethod
    def combined(self, at: Points, values: list[Tensor]) -> Tensor: ...

    def with_parts(self, parts: list[Evaluable], **changes: object) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), parts=parts, batch=batch_length(x.batch for x in parts))
        vars(other).update({name: x for name, x in changes.items() if name in vars(self)})
        return other


class Components(Composite):
    """A vector or matrix whose entries or rows are coefficients."""

    def __init__(self, parts: list[Evaluable]) -> None:
        self.parts = parts
        self.degree = max(part.degree for part in parts)
        self.is_polynomial = all(part.is_polynomial for part in parts)
        self.depth = 1 + max(part.depth for part in parts)
        self.batch = batch_length(part.batch for part in parts)

    def known_shape(self) -> tuple[int, ...] | None:
        known = [part.known_shape() for part in self.parts]
        shapes = [shape for shape in known if shape is not None]
        return (len(self.parts), *shapes[0]) if shapes else None

    def to(self, backend: Backend) -> Evaluable:
        return Components([part.to(backend) for part in self.parts])

    def values(self, at: Points) -> Tensor:
        return _joined([part.values(at) for part in self.parts])

    def combined(self, at: Points, values: list[Tensor]) -> Tensor:
        return _joined(values)


class Function(Evaluable):
    """A user's function of position, which is called with flat arrays of coordinates."""

    degree = FUNCTION_DEGREE
    is_polynomial = False

    def __init__(self, function: Callable, shapes: Shapes) -> None:
        self.function = function
        self.shapes = shapes

    def values(self, at: Points) -> Tensor:
        if isinstance(at.geometry, Repeated):
            return shared_values(self, at)
        backend = at.backend
        try:
            result = backend.call(
                self.function, lambda: [backend.xp.reshape(x, (-1,)) for x in at.own_x()]
            )
        except TypeError as error:
            if len(traceback.extract_tb(error.__traceback__)) > 2:  # it came from within
                raise
            names = ", ".join("xyz"[: len(at.x)])
            raise TypeError(f"on this mesh a function must take ({names}): {error}") from None
        return _from_result(result, self.shapes, at)


class Carried(Evaluable):
    """A coefficient of a coarser mesh, evaluated on each triangle's parent without any search."""

    def __init__(self, original: Evaluable, mesh: Mesh) -> None:
        self.original = original
        self.mesh = mesh
        self.degree = original.degree
        self.is_polynomial = original.is_polynomial
        self.batch = original.batch
        self.parents, self.corners = mesh.places_in(original.mesh)

    def picked(self, samples: int | np.ndarray) -> Evaluable:
        return Carried(self.original.picked(samples), self.mesh) if self.batch else self

    def features(self, n_entries: int) -> list[np.ndarray]:
        return self.original.features(n_entries)

    def known_shape(self) -> tuple[int, ...] | None:
        return self.original.known_shape()

    def to(self, backend: Backend) -> Evaluable:
        return Carried(self.original.to(backend), self.mesh)

    def values(self, at: Points) -> Tensor:
        backend = at.backend
        xp = at.backend.xp
        parents, corners = (at.select(backend.asarray(x)) for x in (self.parents, self.corners))
        by_corner = xp.permute_dims(corners, (1, 2, 0))[:, :, None, :]
        barycentric = xp.sum(by_corner * at.barycentric[:, None, :, :], axis=0)
        geometry = self.original.mesh.geometry
        if self.batch:
            geometry = Repeated(geometry, self.batch)
            parents = parents * self.batch + at.indices() % self.batch
        return self.original.values(Points(geometry, backend, parents, barycentric))


class Searched(Evaluable):
    """A batch on an unrelated mesh, in which each point is located."""

    degree = FUNCTION_DEGREE
    is_polynomial = False

    def __init__(self, original: Evaluable, mesh: Mesh) -> None:
        self.original = original
        self.mesh = mesh
        self.batch = original.batch

    def picked(self, samples: int | np.ndarray) -> Evaluable:
        return Searched(self.original.picked(samples), self.mesh)

    def features(self, n_entries: int) -> list[np.ndarray]:
        return self.original.features(n_entries)

    def known_shape(self) -> tuple[int, ...] | None:
        return self.original.known_shape()

    def to(self, backend: Backend) -> Evaluable:
        return Searched(self.original.to(backend), self.mesh)

    def values(self, at: Points) -> Tensor:
        backend = at.backend
        n = self.batch or 1
        rows = to_numpy(at.indices())
        points = np.stack([to_numpy(at.spread(x)) for x in at.x], axis=2)
        # The samples of a triangle share their points, unless each has a single one of its own.
        owners = rows // n if at.barycentric.shape[2] == 1 else np.arange(len(rows))
        _, firsts, copies = np.unique(owners, return_index=True, return_inverse=True)
        distinct = points[:, firsts].reshape(-1, points.shape[2])
        triangles, barycentric = self.original.mesh.locate(distinct)
        if (triangles < 0).any():
            raise ValueError(
                f"the point {distinct[triangles.argmin()].tolist()} is outside the field's mesh"
            )
        triangles = triangles.reshape(at.shape[0], -1)[:, copies] * n + rows % n
        places = barycentric.reshape(3, at.shape[0], -1)[:, :, copies].reshape(3, 1, -1)
        geometry = self.original.mesh.geometry
        geometry = Repeated(geometry, n) if self.batch else geometry
        there = Points(
            geometry, backend, backend.asarray(triangles.ravel()), backend.asarray(places)
        )
        found = self.original.values(there)
        entries = [backend.xp.reshape(there.spread(x), at.shape) for x in found.entries]
        return Tensor(found.shape, entries)


def shared_values(value: Evaluable, at: Points) -> Tensor:
    """Evaluate a coefficient. If all samples share it and their mesh, that is done just once."""
    if value.batch or not isinstance(at.geometry, Repeated):
        return value.values(at)
    tensors = []

    def compute(base: Points) -> list[Vector]:
        tensors.append(value.values(base))
        return [tensors[0].entries]

    (entries,) = at.from_base(compute)
    return Tensor(tensors[0].shape, entries)


def parse(value: object, shapes: Shapes, mesh: Mesh, backend: Backend) -> Evaluable:
    """Convert any coefficient but a dict to an `Evaluable` whose values have one of `shapes`."""
    mesh = mesh.unstacked or mesh
    n = mesh.n_triangles
    number = as_number(value)
    if number is not None:
        return Constant(number)
    if isinstance(value, Batch):
        raise ValueError(f"a {value} cannot stand here: index it for one sample")
    if isinstance(value, Evaluable) and isinstance(value.mesh, MeshBatch):
        return value.moved_to(mesh)
    if isinstance(value, Evaluable) and value.mesh is mesh:
        return value.to(backend)
    if isinstance(value, Evaluable) and not mesh.batch and mesh.descends_from(value.mesh):
        return Carried(value.to(backend), mesh)
    if isinstance(value, Evaluable) and value.batch:
        if mesh.batch:
            raise ValueError("on a batch of meshes, a batch of fields must live on those meshes")
        return Searched(value.to(backend), mesh)
    if callable(value):
        return Function(value, shapes)
    if isinstance(value, list) and len(value) == n and as_number(value[0]) is not None:
        value = np.array(value) if _fit((n,), shapes, n) == () else value
    if is_array(value):
        shape = _fit(value.shape, shapes, n)
        if shape is None:
            raise ValueError(_shape_message(value.shape, shapes, mesh))
        if shape == ():
            array = _floating(value, backend)
            index = _first_non_finite(array, backend)
            if index is not None:
                raise ValueError(f"the coefficient is not finite on triangle {index}")
            return PerTriangle(mesh, array)
        value = [value[i, ...] for i in range(shape[0])]
        shapes = (shape,)
    if isinstance(value, tuple | list) and len(value):
        return Components([parse(entry, inner_shapes(shapes), mesh, backend) for entry in value])
    if isinstance(value, Mapping):
        raise TypeError("a dict by region must be the whole coefficient, not a part of one")
    raise TypeError(f"{value!r} is not a coefficient")


def _fit(given: tuple[int, ...], shapes: Shapes, n: int) -> tuple[int, ...] | None:
    """The shape of the value that an array holds, once or for each of n places."""
    return next((shape for shape in shapes if tuple(given) in (shape, (*shape, n))), None)


def inner_shapes(shapes: Shapes) -> Shapes:
    return tuple(shape[1:] for shape in shapes if shape) or ((),)


def _shape_message(given: tuple[int, ...], shapes: Shapes, mesh: Mesh) -> str:
    message = (
        f"an array of shape {tuple(given)} is neither a value of shape "
        f"{' or '.join(map(str, shapes))} nor one for each of the {mesh.n_triangles} triangles, "
        f"with components first"
    )
    if mesh.n_vertices in given:
        message += "; values at the vertices make a field by V.from_vertices(values)"
    elif len(given) == 1:
        message += "; one value for each sample is written batch(values)"
    return message


def _floating(array: Array, backend: Backend) -> Array:
    """A copy, since the user's array may change later."""
    array = backend.asarray(array)
    xp = backend.xp
    if getattr(array.dtype, "kind", "f") not in "biufc":
        raise TypeError(f"a coefficient must hold numbers, not {array.dtype}")
    return xp.astype(array, xp.complex128 if backend.is_complex(array) else xp.float64)


def _first_non_finite(array: Array, backend: Backend) -> int | None:
    xp = backend.xp
    finite = xp.isfinite(array)
    return None if bool(xp.all(finite)) else int(xp.argmin(xp.astype(finite, xp.int8)))


def require_finite(values: Array, at: Points, what: str) -> None:
    """Raise, naming the place, unless the values at all points are finite."""
    xp = at.backend.xp
    index = _first_non_finite(values, at.backend)
    if index is not None:
        place = ", ".join(f"{float(xp.reshape(x, (-1,))[index]):.6g}" for x in at.x)
        raise ValueError(f"{what} is not finite at ({place})")


def _joined(parts: list[Tensor]) -> Tensor:
    if len({part.shape for part in parts}) != 1:
        raise ValueError("the components of a coefficient have different shapes")
    return Tensor((len(parts), *parts[0].shape), [x for part in parts for x in part.entries])


def _from_result(result: object, shapes: Shapes, at: Points) -> Tensor:
    """Convert what a user's function returned to a tensor of arrays,
    checking shape and finiteness.
    """
    number = as_number(result)
    if number is not None:
        return Tensor((), [number])
    xp = at.backend.xp
    n = math.prod(at.shape)
    if is_array(result):
        shape = _fit(result.shape, shapes, n)
        if shape is None and result.shape[-1] != n:
            raise ValueError(
                f"a function returned shape {tuple(result.shape)} for {n} points, where values of "
                f"shape {' or '.join(map(str, shapes))} are needed; components must come first"
            )
        if result.ndim == 1 and not shape:
            values = xp.reshape(_floating(result, at.backend), at.shape)
            require_finite(values, at, "a function")
            return Tensor((), [values])
        result = [result[i, ...] for i in range(result.shape[0])]
    if not isinstance(result, tuple | list):
        raise TypeError(f"a function must return numbers or arrays, not {type(result).__name__}")
    return _joined([_from_result(entry, inner_shapes(shapes), at) for entry in result])


def conformed(value: Tensor, shape: tuple[int, ...], what: str) -> Tensor:
    """Return `value` if it has this shape, or raise. Zero has every shape."""
    if value.shape == () and is_zero(value.entries[0]):
        return Tensor(shape, [0] * math.prod(shape))
    if value.shape != shape:
        raise ValueError(f"{what} has shape {value.shape}, but shape {shape} is needed")
    return value


def region_owners(mesh: Mesh, values: Mapping, needed: Array, what: str) -> Array:
    """For each triangle, the position in a dict by region of its value, or -1 if not `needed`."""
    names = list(values)
    given = list(values.values())
    owner = np.full(mesh.n_triangles, -1)
    for index, name in enumerate(names):
        triangles = mesh.select_triangles(name)
        for earlier in np.unique(owner[triangles[needed[triangles]]]):
            if earlier >= 0 and not np.array_equal(given[earlier], given[index]):
                raise ValueError(
                    f"regions {names[earlier]!r} and {name!r} overlap but have different values"
                )
        owner[triangles] = index
    missing = needed & (owner < 0)
    if missing.any():
        lacking = [name for name, part in mesh.regions.items() if missing[part].any()]
        raise ValueError(
            f"{what} has no value on {np.count_nonzero(missing)} triangles, such as "
            f"{missing.argmax()}" + (f", in the regions {lacking}" if lacking else "")
        )
    return np.where(needed, owner, -1)
