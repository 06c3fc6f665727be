"""What a batch reads again when a solution is asked for later, and whether it is still the same."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace

import numpy as np

from bbgpu.calculus.batched.summands import batches_in
from bbgpu.calculus.coefficients import Evaluable
from bbgpu.core.batch import LARGEST_COPY, Batch, Formula
from bbgpu.core.copies import copied_data
from bbgpu.forms.algebra import AffineSum
from bbgpu.forms.varying import Varying
from bbgpu.spaces.conditions import Condition
from bbgpu_backends import HOST

from .errors import changed_since


def copied_conditions(conditions: Sequence[list[Condition]]) -> list[list[Condition]]:
    """Give conditions their own copies of their arrays, since a sweep reads these late."""
    return [
        [replace(c, **copied_data(vars(c))) if is_dataclass(c) else c for c in bc]
        for bc in conditions
    ]


def _has_function(value: object) -> bool:
    if isinstance(value, Mapping | tuple | list):
        return any(map(_has_function, value.values() if isinstance(value, Mapping) else value))
    return callable(value) or isinstance(value, Formula | Evaluable)


def _varying(sums: Iterable[AffineSum]) -> Iterator[Varying]:
    return (x for one in sums for _, x in one.terms if isinstance(x, Varying))


def batches_of(sums: Iterable[AffineSum], conditions: Sequence[list[Condition]]) -> list[Batch]:
    data = [list(vars(c).values()) for bc in conditions for c in bc]
    batches = [x for x in batches_in(data) if type(x) is Batch]
    for x in _varying(sums):
        batches += x.batches()
    return list({id(batch.array): batch for batch in batches}.values())


class InputChecksum:
    """Checksums of the user's large arrays, which a batch refers to and does not copy.

    It also lists the user's functions that are called late, for checkpoints to fingerprint.
    """

    def __init__(self, sums: Sequence[AffineSum], conditions: Sequence[list[Condition]]) -> None:
        self.batches = [batch for batch in batches_of(sums, conditions) if not _is_private(batch)]
        self.checksums = [
            np.concatenate([batch.checksums(piece) for piece in _pieces(batch)])
            for batch in self.batches
        ]
        data = [x for bc in conditions for c in bc for x in vars(c).values()]
        given = [x.integral.coefficient for x in _varying(sums) if x.integral]
        if given:  # on a batch of meshes, all functions of position are called for each sample
            given += data
        self.functions = {f"<{i}>": x for i, x in enumerate(given) if _has_function(x)}
        is_late = bool(given) or any(c.batch for bc in conditions for c in bc)
        self.calls_functions_late = is_late and _has_function([given, data])

    def require_intact(self, sample: int) -> None:
        for batch, checksums in zip(self.batches, self.checksums, strict=True):
            if batch.checksums(np.array([sample]))[0] != checksums[sample]:
                raise changed_since(f"the array of the {batch} has")


def _is_private(batch: Batch) -> bool:
    """Whether it holds the copy that `bb.batch` makes of a small array."""
    array = batch.array
    return type(array) is np.ndarray and array.base is None and array.nbytes <= LARGEST_COPY


def _pieces(batch: Batch) -> list[np.ndarray]:
    samples = np.arange(len(batch))
    return [samples[chunk] for chunk in HOST.chunks(len(batch), 16 * int(np.prod(batch.shape[1:])))]
