"""Permittivities as sums of (a profile in space) × (a weight for each sample)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.batched.summands import Scale, length_of, resolved, split
from bbgpu.calculus.coefficients import Coefficient, Evaluable, Tensor, as_number, region_owners
from bbgpu.calculus.integration import Domain
from bbgpu.core.batch import Batch
from bbgpu.core.copies import copied_data
from bbgpu.core.types import Selection
from bbgpu.forms import Form, form
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.mesh.geometry import Points
from bbgpu.spaces import Operand, SpaceData
from bbgpu.spaces.operand import as_operand
from bbgpu_backends import HOST, Array, Backend, to_numpy, warn
from bbgpu_backends.errors import UserCode

from .dispersion import STENCIL, KinkSearch, arity, around, derivatives, kink_search
from .lowrank import combinations, spanning_rows
from .media import SHAPES, Medium, TensorBlock, as_tensor, entries
from .stretching import Stretching

PROBES = 0.97 * bernstein.nodes(2) + 0.01  # just inside a triangle, where a jump has one value
SKETCH = 512  # numbers by which profiles are told apart
FIVE = [0, 0, 1, 1, 2], [0, 1, 0, 1, 2]  # the entries of a tensor that may be used


class InseparableError(ValueError):
    """A permittivity has another profile in each sample, such as a batch of fields."""


@dataclass(frozen=True)
class MaterialPart:
    """One summand of a permittivity: a profile in space, times a weight for each sample."""

    profile: Coefficient
    probed: np.ndarray  # (triangles of the region or 1, points, 5 entries)
    weights: np.ndarray  # (3, samples): w, λ w′ and λ² w″
    scale: Scale | None = None  # on each triangle
    inverted: bool = False  # the profile is yet to be
    kinks: KinkSearch | None = None  # of the function of the wavelength that it came from

    def form(
        self,
        operands: tuple[SpaceData | Operand, SpaceData | Operand],
        region: np.ndarray,
        block: TensorBlock,
        stretching: Stretching,
        bend: tuple[float, int] = (0.0, 1),
        boundary: Selection | None = None,
    ) -> Form | None:
        """The form of one block of the profile, without the weights; or None if that
        block is zero.
        """
        if not self.probed[..., slice(4) if block == "plane" else 4].any():
            return None
        space = as_operand(operands[0]).space
        coefficient = self.profile
        if (
            stretching.layers
            or bend[0]
            or block == "tangent of an edge"
            or as_number(coefficient) is None
        ):
            coefficient = Medium(
                space.mesh, space.backend, coefficient, block, stretching, *bend, self.inverted
            )
        # One rule for all blocks, so that what cancels on gradients does so exactly.
        highest = space.degree + space.trimmed
        order = 2 * highest + getattr(coefficient, "degree", 0) + space.mesh.extra_order
        whole = form(*operands, coefficient, region=region, boundary=boundary, order=order)
        return whole.scaled_by(self.scale) if self.scale else whole


class MaterialRange(NamedTuple):
    """The extremes of a material's principal values, with an entry for each sample."""

    least: np.ndarray  # real part
    largest: np.ndarray  # real part
    modulus: np.ndarray  # the largest
    is_hermitian: bool
    is_real: bool


@dataclass(frozen=True)
class Material:
    """The permittivity on one region, as a sum of parts."""

    region: np.ndarray  # a mask of triangles
    parts: list[MaterialPart]

    def tensors(self, samples: np.ndarray) -> np.ndarray:
        """The permittivity at the probes, as (samples, triangles of the region or 1, points, 5
        entries).
        """
        total = np.zeros((1, 1, 1, 1))
        for part in self.parts:
            factors = part.weights[0, samples, None]
            if part.scale:
                factors = factors * to_numpy(part.scale.at(samples, HOST)).T[:, self.region]
            total = total + factors[:, :, None, None] * part.probed
        return total

    def range(self) -> MaterialRange:
        """Find the extremes of each sample.

        Those that are not finite are left to fail when solved.
        """
        n = self.parts[0].weights.shape[1]
        varies = any(x.scale for x in self.parts)
        is_constant = not (varies or any(np.ptp(x.weights[0]) for x in self.parts))
        bytes_each = 80 * (self.region.sum() if varies else 1) * self.parts[0].probed[..., 0].size
        ends = []
        is_hermitian = True
        is_real = True
        for chunk in HOST.chunks(1 if is_constant else n, int(bytes_each)):
            tensors = np.nan_to_num(self.tensors(np.arange(n)[chunk]), nan=1, posinf=1, neginf=1)
            is_real &= not tensors.imag.any()
            skew = abs(tensors - tensors[..., [0, 2, 1, 3, 4]].conj())
            is_hermitian &= bool((skew <= 1e-15 * abs(tensors).max(axis=3, keepdims=True)).all())
            own = principal_values(tensors).reshape(len(tensors), -1)
            ends.append([own.real.min(axis=1), own.real.max(axis=1), abs(own).max(axis=1)])
        least, largest, modulus = np.broadcast_to(np.hstack(ends), (3, n))
        return MaterialRange(least, largest, modulus, is_hermitian, is_real)


def principal_values(tensors: np.ndarray) -> np.ndarray:
    """The three eigenvalues of each tensor, given by its five entries."""
    xx, xy, yx, yy, zz = np.moveaxis(tensors, -1, 0)
    if not (xy.any() or yx.any()):
        return np.stack([xx, yy, zz], axis=-1)
    mean = (xx + yy) / 2
    half = np.sqrt(((xx - yy) / 2) ** 2 + xy * yx + 0j)
    return np.stack([mean + half, mean - half, zz], axis=-1)


def _five(tensors: np.ndarray, inverted: bool) -> np.ndarray:
    """The five entries that are used, of tensors (..., 3, 3)."""
    flat = np.moveaxis(tensors.reshape(*tensors.shape[:-2], 9), -1, 0)
    return np.stack(np.broadcast_arrays(*entries(Tensor((3, 3), list(flat)), inverted)), axis=-1)


def _tensor(five: np.ndarray) -> np.ndarray:
    tensors = np.zeros((*five.shape[:-1], 3, 3), five.dtype)
    tensors[(..., *FIVE)] = five
    return tensors


def _at_wavelength(function: Callable, wavelength: float, x: Array, y: Array) -> Coefficient:
    return cast(Coefficient, function(x, y, wavelength))


def _profile_at(function: Callable, wavelength: float) -> Coefficient:
    return partial(_at_wavelength, function, wavelength)


@dataclass(frozen=True)
class _PermittivityParser:
    """Splits the value that one region is given into parts."""

    mesh: Mesh
    backend: Backend
    region: np.ndarray
    wavelengths: np.ndarray
    inverted: bool

    @property
    def steady(self) -> np.ndarray:
        return np.eye(3, 1) * np.ones(len(self.wavelengths))

    def parts(self, value: object) -> list[MaterialPart]:
        if length_of(value) is not None:
            return list(self._batched(value))
        if callable(value) and not isinstance(value, Evaluable) and arity(value) != 2:
            return self._dispersive(value if arity(value) == 1 else partial(_profile_at, value))
        self._require_one_meaning(value)
        is_by_triangle = getattr(value, "shape", None) == self.region.shape
        tensor = None if is_by_triangle else as_tensor(value)
        if tensor is not None:
            return self._uniform(self.steady[..., None] * self._checked(tensor))
        profile = cast(Coefficient, copied_data(value))
        return [MaterialPart(profile, self._probed(profile), self.steady, None, self.inverted)]

    def _require_one_meaning(self, value: object) -> None:
        """Raise or warn if an array could mean a value for each sample as well as
        something else.
        """
        n = len(self.wavelengths)
        if isinstance(value, tuple) or callable(value) or n == 1:
            return
        if isinstance(value, list) and any(as_number(x) is None for x in value):
            return
        if np.shape(cast(Array, value)) != (n,) or not np.ptp(to_numpy(value)):
            return
        meaning = "the diagonal (xx, yy, zz), for which write a tuple" if n == 3 else ""
        meaning = meaning or "one for each triangle" * (n == len(self.region))
        message = f"a permittivity of {n} values beside {n} samples"
        if not meaning:
            raise ValueError(f"{message}: for one value in each sample, write batch(values)")
        message += f" is ambiguous. It is {meaning}; or one for each sample, as batch(values)"
        if n == 3 and np.ptp(self.wavelengths):
            raise ValueError(message)
        warn(f"{message}. The first is taken")

    def _checked(self, tensor: np.ndarray) -> np.ndarray:
        if not tensor.diagonal().all():
            raise ValueError(f"a permittivity must not be zero, as {tensor.diagonal()} is")
        # A turned tensor is symmetric only up to rounding.
        if abs(tensor - tensor.T).max() <= 1e-15 * abs(tensor).max():
            tensor = (tensor + tensor.T) / 2
        return _five(np.where(abs(tensor) > 1e-16 * abs(tensor).max(), tensor, 0), self.inverted)

    def _entries(self, value: Coefficient) -> np.ndarray:
        # A sweep asks five times for each wavelength, and mostly gets a plain number.
        if isinstance(value, float | complex) and 0 < abs(value) < np.inf:
            return np.array([1, 0, 0, 1, 1]) * (1 / value if self.inverted else value)
        return self._checked(_required(value))

    def _uniform(self, values: np.ndarray) -> list[MaterialPart]:
        """Make parts of values (3, samples, 5 entries).

        Entries that are always equal share a part.
        """
        parts = []
        left = np.flatnonzero(values.any(axis=(0, 1)))
        values = values if values.imag.any() else values.real
        while len(left):
            own = values[..., left[0]]
            equal = (values[..., left] == own[..., None]) | np.isnan(own[..., None])
            unit = np.isin(range(5), left[equal.all(axis=(0, 1))]) * 1.0
            left = left[unit[left] == 0]
            tensor = _tensor(unit)
            profile = 1 if (tensor == np.eye(3)).all() else tuple(map(tuple, tensor.tolist()))
            parts.append(MaterialPart(profile, unit[None, None], own))
        return parts

    def _batched(self, value: object) -> Iterator[MaterialPart]:
        """Yield a part for each summand of a coefficient that holds batches."""
        n = self.mesh.n_triangles
        if self.inverted:
            value = _inverted_batch(value, n)
        for coefficient, scale in split(resolved(value, self.mesh, self.backend), SHAPES, n, 0):
            if length_of(coefficient):
                raise InseparableError(
                    "this permittivity is no short sum of fixed profiles times batches: take one "
                    "sample at a time"
                )
            profile = cast(Coefficient, coefficient)
            tensor = as_tensor(profile)
            if tensor is not None and tensor.ndim == 2:
                probed = _five(tensor, False)[None, None]
                profile = profile if as_number(profile) else tuple(map(tuple, tensor.tolist()))
            else:
                probed = replace(self, inverted=False)._probed(profile)
            weights = scale.weights() if scale else np.ones(1)
            if weights is None and scale and scale.is_uniform:  # a NaN must fail its sample alone
                numbers = scale.at(np.arange(len(scale)), HOST).T
                scale = Scale(Batch(np.broadcast_to(numbers, (len(scale), n))), ())
            own = self.steady if weights is None else self.steady * weights
            yield MaterialPart(profile, probed, own, scale if weights is None else None)

    def _probed(self, profile: Coefficient) -> np.ndarray:
        mesh = self.mesh.first if isinstance(self.mesh, MeshBatch) else self.mesh
        (patch,) = Domain.of(mesh, self.region).patches(self.backend, profile, SHAPES)

        def five(at: Points) -> Array:
            own = entries(patch.coefficient.values(at), self.inverted)
            return self.backend.joined([at.spread(x).mT[:, :, None] for x in own], axis=2)

        return to_numpy(patch.evaluate(five, PROBES, 100))

    def _dispersive(self, function: Callable[[float], Coefficient]) -> list[MaterialPart]:
        """Make parts of a function of the wavelength.

        Profiles in space are spanned by a few of them.
        """
        distinct, which = np.unique(self.wavelengths, return_inverse=True)
        with UserCode():
            first = function(float(distinct[0]))
        if getattr(first, "shape", None) != self.region.shape and as_tensor(first) is not None:
            entries = partial(_of_value, self._entries, function)
            kinks = kink_search(function, entries, distinct)
            parts = self._uniform(derivatives(around(entries, distinct))[:, which])
            return [replace(part, kinks=kinks) for part in parts]
        sketch = partial(_of_value, lambda value: _sketch(self._probed(value)), function)
        kinks = kink_search(function, sketch, distinct)
        sketches = around(sketch, distinct)
        rows = np.nan_to_num(sketches).reshape(-1, SKETCH)
        chosen = spanning_rows(rows)
        if len(chosen) > SKETCH // 2:
            raise ValueError(
                "the permittivity has another shape in space at each of hundreds of wavelengths: "
                "give a batch of values for each triangle"
            )
        values = derivatives(sketches)
        weights = combinations(rows[chosen], np.nan_to_num(values))
        weights[np.isnan(values).any(axis=2)] = np.nan
        profiles = [
            copied_data(function(x)) for x in np.outer(STENCIL, distinct).flat[chosen].tolist()
        ]
        return [
            MaterialPart(
                profile, self._probed(profile), weights[:, which, j], None, self.inverted, kinks
            )
            for j, profile in enumerate(profiles)
        ]


def _of_value(
    numbers: Callable[[Coefficient], np.ndarray],
    function: Callable[[float], Coefficient],
    wavelength: float,
) -> np.ndarray:
    return numbers(function(wavelength))


def _required(value: object) -> np.ndarray:
    tensor = as_tensor(value)
    if tensor is None:
        raise ValueError(f"a function of the wavelength gave a number at first, but then {value!r}")
    return tensor


def _sketch(values: np.ndarray) -> np.ndarray:
    flat = np.pad(values.ravel(), (0, -values.size % SKETCH))
    return np.asarray((flat * HOST.noise(len(flat))).reshape(-1, SKETCH).sum(axis=0))


def _inverted_batch(value: object, n: int) -> Batch:
    if not isinstance(value, Batch):
        raise ValueError("for this polarization, a batch must be a whole permittivity")
    array = to_numpy(value.array) * 1.0
    if value.shape[1:] in ((), (n,)):
        return Batch(1 / array)
    is_full = value.shape[1:] in ((3, 3), (n, 3, 3))
    return Batch(_tensor(_five(array if is_full else array[..., None] * np.eye(3), True)))


def materials(
    space: SpaceData, permittivity: Coefficient, wavelengths: np.ndarray, inverted: bool = False
) -> list[Material]:
    """Parse a permittivity, for a wavelength in each sample.

    `inverted` is as in `media.entries`.
    """
    mesh = space.mesh
    values = [permittivity]
    owner: np.ndarray = np.zeros(mesh.n_triangles, int)
    if isinstance(permittivity, Mapping):
        values = list(permittivity.values())
        owner = to_numpy(region_owners(mesh, permittivity, owner == 0, "the permittivity"))
    result = []
    for i, value in enumerate(values):
        region = owner == i
        if region.any():
            parser = _PermittivityParser(mesh, space.backend, region, wavelengths, inverted)
            result.append(Material(region, parser.parts(value)))
    return result


def vacuum_on(mesh: Mesh) -> Material:
    """The material of permittivity one, which has no weights."""
    unit = MaterialPart(1, np.eye(3)[FIVE][None, None], np.zeros(0))
    return Material(np.ones(mesh.n_triangles, bool), [unit])
