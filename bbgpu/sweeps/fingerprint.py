"""Numbers that tell one problem from another, and survive the rounding of another machine.

Stored checkpoints hold them, so they must not change from release to release.
"""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np

from bbgpu.forms import Load
from bbgpu.forms.terms import ElementMatrices
from bbgpu.systems.system import System
from bbgpu_backends import to_numpy

TOLERANCE = 1e-11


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


def of_system(system: System, outputs: Iterable[dict[int, Load]]) -> np.ndarray:
    backend, digests = system.backend, []
    for form in system.grid.forms.values():
        probe = _probe(form.trial.n_broken).reshape(-1, form.trial.layout.size, 1)
        for weight, term in form.terms:
            image = ElementMatrices(backend, [(1, term)]).apply(backend.asarray(probe))
            digests += _digest(weight) + _digest(image)
    for loads in (system.loads, *outputs):
        for i, load in loads.items():
            for weight, vector in load.terms:
                digests += _digest(i) + _digest(weight) + _digest(vector)
    for constraints in system.structure:
        rows, space = constraints.rows(), constraints.space
        digests += _digest(rows.matrix @ _probe(space.n_broken)) + _digest(rows.values)
        digests += _digest(space.mesh.cells * 1.0)
    return np.array(digests, complex)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    first, second = first.reshape(-1, 2), second.reshape(-1, 2)
    return bool((abs(first - second) <= TOLERANCE * abs(first[:, 1:])).all())
