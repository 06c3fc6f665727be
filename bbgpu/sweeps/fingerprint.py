"""Numbers that tell one problem from another, and survive the rounding of another machine.

They come in pairs: a value, and the size against which it is compared. Stored checkpoints hold
them, so they must not change from release to release.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from bbgpu.calculus.batched.summands import replaced
from bbgpu.core.batch import Batch
from bbgpu.forms import Load
from bbgpu.forms.algebra import AffineSum
from bbgpu.forms.terms import ElementMatrices, Term
from bbgpu.forms.varying import Varying, numbers_of
from bbgpu.spaces import Constraints, Periodic
from bbgpu.spaces.conditions import Condition
from bbgpu.systems.system import System
from bbgpu_backends import Array, to_numpy

from .inputs import batches_of

# Relative: far above the rounding by which machines differ, and far below a meant change.
TOLERANCE = 1e-11


def agree(first: np.ndarray, second: np.ndarray, unknown: bool = False) -> bool:
    """Whether two fingerprints agree up to rounding. A NaN counts as `unknown`."""
    if first.shape != second.shape:
        return False
    first = first.reshape(-1, 2)
    second = second.reshape(-1, 2)
    gaps = abs(first - second)
    limits = TOLERANCE * abs(first[:, 1:])
    return bool(np.where(np.isnan(gaps), unknown, gaps <= limits).all())


def _probe(n: int, stride: int = 1) -> np.ndarray:
    """Values without a pattern, from integer arithmetic that no library version can change."""
    steps = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(stride)
    return ((steps * steps * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) / 2**23 - 1


@lru_cache(maxsize=32)
def _weights(n: int) -> np.ndarray:
    """Values without a pattern, of which none is small."""
    probe = _probe(n, 7)
    return (probe + np.sign(probe)) / 2


def of_text(value: object) -> list[complex]:
    return [int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:6]), 0]


def of_rows(array: object) -> list[complex]:
    """Fingerprint an array.

    Every row counts equally, however small, as do real and imaginary parts.
    """
    values = np.atleast_1d(to_numpy(array))
    rows = values.reshape(len(values), values[:1].size)
    total = 0j
    for unit, part in [(1, rows.real), (1j, rows.imag)][: 1 + np.iscomplexobj(rows)]:
        with np.errstate(all="ignore"):
            sizes = abs(part) @ np.ones(rows.shape[1])
            by_row = part @ _weights(rows.shape[1]) / sizes + np.log(sizes) + 3
        by_row = np.where(np.isfinite(by_row), by_row, 7.0 * (sizes != 0))
        total += unit * (by_row @ _weights(len(by_row)))
    return [total, 0.02 * (len(rows) + 100) ** 0.5]


def of_batch(batch: Batch) -> list[complex]:
    parts = np.array([of_rows(piece.ravel() * 1.0) for piece in batch.pieces()])
    return [*folded(parts), *of_text(batch.shape)]


def _of_piece(piece: Term | Array) -> list[complex]:
    reference = piece.reference if isinstance(piece, Term) else None
    return of_rows(numbers_of(piece)) + ([] if reference is None else of_rows(reference))


def _of_constraints(constraints: Constraints) -> list[complex]:
    rows = constraints.rows()
    mesh = constraints.space.mesh
    image = rows.matrix @ _weights(constraints.space.n_broken)
    # A value counts against the largest on its edge, since it may be only rounding.
    peaks = np.zeros(mesh.n_edges + 1)
    np.maximum.at(peaks, rows.edges, abs(rows.values))
    values = np.stack([rows.values.real, rows.values.imag, peaks[rows.edges]], axis=1)
    cells = mesh.topology.cached("digest", lambda: tuple(of_rows(mesh.cells * 1.0)))
    images = np.stack([image.real, image.imag]).reshape(1, -1)
    return [*of_rows(images), *of_rows(values), *cells, *of_rows(mesh.points.reshape(1, -1))]


def of_problem(
    sums: Sequence[AffineSum],
    structure: Sequence[Constraints],
    conditions: Sequence[list[Condition]],
    layout: object,
) -> np.ndarray:
    """Fingerprint forms, loads, spaces and conditions. `layout` says which sum stands where."""
    digests = of_text(layout)
    known = dict[int, list[complex]]()
    for one in sums:
        digests += of_text(len(one.terms))
        for weight, x in one.terms:
            if id(x) not in known:
                pieces = x.examples if isinstance(x, Varying) else [x]
                known[id(x)] = [number for piece in pieces for number in _of_piece(piece)]
                if isinstance(x, Varying) and x.scale:
                    known[id(x)] += of_text(x.scale.component)
            digests += of_rows(weight * 1.0) + known[id(x)]
    for batch in batches_of(sums, conditions):
        digests += of_batch(batch)
    for constraints in structure:
        digests += _of_constraints(constraints)
    if conditions and (any(V.mesh.batch for V in sums[0].spaces) or _have_batches(conditions)):
        for space, bc in zip(structure, conditions, strict=True):
            digests += [x for condition in bc for x in _of_data(condition, space)]
    return np.array(digests, complex)


def _have_batches(conditions: Sequence[list[Condition]]) -> bool:
    return any(condition.batch for bc in conditions for condition in bc)


def _ones(batch: object) -> object:
    """What stands for a batch. Expressions and formulas are fingerprinted as functions are."""
    return Batch(np.ones((1, *batch.shape[1:]))) if type(batch) is Batch else 0


def _of_data(condition: Condition, constraints: Constraints) -> list[complex]:
    """Fingerprint a condition that varies, whose data the structure lacks.

    Ones stand for batches.
    """
    if isinstance(condition, Periodic):
        return of_rows(condition.phases * 1.0)
    ones = {name: replaced(x, _ones) for name, x in vars(condition).items()}
    example = type(condition)(**ones).sample(0, constraints.space)
    return _of_constraints(Constraints(constraints.space, example))


def folded(digests: np.ndarray) -> np.ndarray:
    """Combine many pairs into one. Those that must be exact are scaled to the others' size."""
    values, sizes = digests.reshape(-1, 2).T
    values = np.where(sizes == 0, values / 2**44, values)
    return np.array([values @ _weights(len(values)), np.linalg.norm(sizes)], complex)


# Format version 1


def _first_digest(values: object) -> list[complex]:
    """A random sum, and the size against which it is compared."""
    flat = np.ravel(to_numpy(values))
    return [flat @ _probe(len(flat), 3), float(np.linalg.norm(flat))]


def first_of_values(values: object) -> np.ndarray:
    """Fingerprint numbers, text and containers of them, as format version 1 did."""
    if isinstance(values, Mapping):
        values = list(values.items())
    try:
        array = to_numpy(values)
    except ValueError:  # ragged
        array = np.empty(0, object)
    if array.dtype.kind in "biufc":
        return np.array(_first_digest(array * 1.0), complex)
    if isinstance(values, list | tuple | np.ndarray):
        parts = np.array([first_of_values(item) for item in values]).reshape(-1, 2)
        return np.array(
            _first_digest(parts[:, 0] / np.where(parts[:, 1] == 0, 1, parts[:, 1]) + parts[:, 1]),
            complex,
        )
    code = int.from_bytes(hashlib.sha256(str(values).encode()).digest()[:4])
    return np.array([code, 2**32], complex)


def first_of_system(system: System, outputs: Iterable[dict[int, Load]]) -> np.ndarray:
    """Fingerprint an affine system and its outputs, as format version 1 did."""
    backend = system.backend
    digests = []
    for form in system.block_form.forms.values():
        probe = _probe(form.trial.n_broken).reshape(-1, form.trial.layout.size, 1)
        for weight, term in form.fixed_terms():
            image = ElementMatrices(backend, [(1, term)]).apply(backend.asarray(probe))
            digests += _first_digest(weight) + _first_digest(image)
    for loads in (system.loads, *outputs):
        for i, load in loads.items():
            for weight, vector in load.fixed_terms():
                digests += _first_digest(i) + _first_digest(weight) + _first_digest(vector)
    for constraints in system.structure:
        rows = constraints.rows()
        space = constraints.space
        digests += _first_digest(rows.matrix @ _probe(space.n_broken)) + _first_digest(rows.values)
        digests += _first_digest(space.mesh.cells * 1.0)
    return np.array(digests, complex)
