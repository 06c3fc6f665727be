"""Numbers that tell one problem from another, and survive the rounding of another machine.

Stored checkpoints hold them, so they must not change from release to release.
"""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from bbgpu.calculus.batches import batches_in, replaced
from bbgpu.core.batch import Batch, Chunk
from bbgpu.core.batch import batch as as_batch
from bbgpu.forms import Load
from bbgpu.forms.algebra import Weight
from bbgpu.forms.terms import ElementMatrices
from bbgpu.forms.varying import Piece, Varying
from bbgpu.mesh import MeshBatch
from bbgpu.systems.system import System
from bbgpu_backends import to_numpy

TOLERANCE = 1e-11
DATA = ("value", "normal_derivative", "phase")  # the fields of conditions that may be batches


def _probe(n: int, stride: int = 1) -> np.ndarray:
    """Values without a pattern, from integer arithmetic that no library version can change."""
    steps = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(stride)
    return ((steps * steps * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) / 2**23 - 1


def _digest(values: object) -> list[complex]:
    """A random sum, and the size against which it is compared."""
    flat = np.ravel(to_numpy(values))
    return [flat @ _probe(len(flat), 3), float(np.linalg.norm(flat))]


def of_values(values: object) -> np.ndarray:
    """For parameters: numbers, text, and containers of them."""
    if isinstance(values, Mapping):
        values = list(values.items())
    try:
        array = to_numpy(values)
    except ValueError:  # ragged
        array = np.empty(0, object)
    if array.dtype.kind in "biufc":
        return np.array(_digest(array * 1.0), complex)
    if isinstance(values, list | tuple | np.ndarray):
        parts = np.array([of_values(item) for item in values]).reshape(-1, 2)
        return np.array(
            _digest(parts[:, 0] / np.where(parts[:, 1] == 0, 1, parts[:, 1]) + parts[:, 1]), complex
        )
    code = int.from_bytes(hashlib.sha256(str(values).encode()).digest()[:4])
    return np.array([code, 2**32], complex)


def _of_batch(batch: Batch) -> list[complex]:
    """Every bit counts, since these are the user's own numbers."""
    hashed = hashlib.sha256(str(batch.shape).encode())
    for piece in batch.pieces():
        hashed.update(np.ascontiguousarray(piece).data)
    return [int.from_bytes(hashed.digest()[:4]), 2**32]


def _pieces(
    terms: Sequence[tuple[Weight, Piece | Varying[Piece]]],
) -> Iterator[tuple[list[complex], Piece]]:
    for weight, x in terms:
        if not isinstance(x, Varying):
            yield _digest(weight), x
            continue
        scale = (
            _of_batch(x.scale.batch) + _digest(np.array(x.scale.component) + 1.0) if x.scale else []
        )
        for piece in x.examples:
            yield _digest(weight) + scale, piece


def _of_conditions(system: System) -> list[complex]:
    """Where they vary: their batches, and their rows with ones in place of these."""
    digests: list[complex] = []
    if isinstance(system.mesh, MeshBatch):
        digests += _of_batch(system.mesh.shapes.points) + _digest(
            system.mesh.indices(Chunk(np.arange(2))) * 1.0
        )
    for space, conditions in zip(system.spaces, system.conditions, strict=True):
        for condition in conditions:
            fields = {name: getattr(condition, name) for name in DATA if hasattr(condition, name)}
            for batch in batches_in(list(fields.values())):
                digests += _of_batch(batch)
            ones = {
                name: replaced(x, lambda b: Batch(np.ones((1, *b.shape[1:]))))
                for name, x in fields.items()
            }
            example = dataclasses.replace(condition, **ones).sample(0, space)  # type: ignore[type-var]
            digests += _digest(example.rows(space.first).values)
            if condition.batch and not condition.has_data:
                digests += _of_batch(as_batch(fields["phase"]))
    return digests


def of_system(system: System, outputs: Iterable[dict[int, Load]]) -> np.ndarray:
    backend, digests = system.backend, []
    for form in system.grid.forms.values():
        probe = _probe(form.trial.n_broken).reshape(-1, form.trial.layout.size, 1)
        for weight, term in _pieces(form.terms):
            digests += weight + _digest(
                ElementMatrices(backend, [(1, term)]).apply(backend.asarray(probe))
            )
    for loads in (system.loads, *outputs):
        for i, load in loads.items():
            for weight, vector in _pieces(load.terms):
                digests += _digest(i) + weight + _digest(vector)
    for constraints in system.structure:
        rows, space = constraints.rows(), constraints.space
        digests += _digest(rows.matrix @ _probe(space.n_broken)) + _digest(rows.values)
        digests += _digest(space.mesh.cells * 1.0)
    return np.array(digests + (_of_conditions(system) if system.data_varies else []), complex)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    first, second = first.reshape(-1, 2), second.reshape(-1, 2)
    return bool((abs(first - second) <= TOLERANCE * abs(first[:, 1:])).all())
