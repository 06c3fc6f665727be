"""What the results of `eigs` and `waveguide_modes` share."""

import operator
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bbgpu.core.types import FilePath
from bbgpu.solvers.eigen.pairs import ACCEPTED
from bbgpu.spaces.field import Field, Step
from bbgpu_backends import warn

from ..engine import run
from ..executors import Executor
from ..outputs import functions_among
from ..store.result import Results, Sweep
from ..store.table import Labels, Table
from .study import ModeStudy


class ModeResults(Results, Sequence):
    """The modes of one sample; or a batch, whose items are the modes of each sample."""

    quantities: tuple[str, ...]  # which are stored like outputs
    steps: tuple[Step, ...] = ()  # if they came from `adapt`

    def __init__(self, items: list[Any] | Sweep) -> None:
        self.items = items
        self.sweep = items if isinstance(items, Sweep) else None

    @property
    def table(self) -> Table:  # type: ignore[override]
        if self.sweep is None:
            raise AttributeError("ask the whole batch for this, and not one of its samples")
        return self.sweep.table

    @property
    def is_batch(self) -> bool:
        return self.items is self.sweep

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """The outputs by name, with the samples first. A load has a value for each mode."""
        return {k: x for k, x in super().outputs.items() if k not in self.quantities}

    @abstractmethod
    def numbers(self) -> np.ndarray:
        """The eigenvalues, in the form that the user thinks of."""

    @abstractmethod
    def shapes(self) -> list[Field | None]:
        """For each mode of one sample: its main field, if it has one."""

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return self[index[0]][index[1]]
        if isinstance(index, slice):
            return [self.items[i] for i in range(len(self))[index]]
        return self.items[operator.index(index)]


def swept(
    study: ModeStudy, labels: Labels, executor: Executor | None, checkpoint: FilePath | None
) -> Sweep:
    """Run a study of modes, and warn if tracking has lost one."""
    of_modes = study.outputs.keys() - functions_among(study.outputs).keys()
    labels.dimensions |= {name: ["mode"] for name in (*study.quantities, *of_modes)}
    sweep = run(study, ACCEPTED, labels, executor, checkpoint)
    is_lost = np.isnan(sweep.table.notes["eigenvalues"].array) & sweep.ok[:, None]
    if study.track and is_lost.any():
        sample, column = np.argwhere(is_lost)[0]
        warn(
            f"tracking lost mode {column} at sample {sample}, and it is NaN from there on: no mode "
            f"nearby looks like it. It may have left the spectrum, or the step is too large"
        )
    return sweep
