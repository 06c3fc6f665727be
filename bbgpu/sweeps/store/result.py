"""The results of a sweep."""

import operator
import pickle
from collections.abc import Iterator
from typing import TYPE_CHECKING, Generic

import numpy as np

from bbgpu.core.types import FilePath
from bbgpu.systems.system import Fields
from bbgpu_backends import SolveError
from bbgpu_backends.errors import describe, logger

from ..study import DERIVATIVE, METHODS, UNPICKLABLE, Solution, Study
from . import export
from .files import read_table, write_table
from .table import Table

if TYPE_CHECKING:
    import xarray


class Results:
    """What every kind of sweep tells about its samples. All of it is on the host."""

    table: Table

    def exported(self) -> Table:
        return self.table

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """The outputs by name, with the samples first. NaN where there is no solution."""
        return {name: column.array for name, column in self.table.columns.items()}

    @property
    def ok(self) -> np.ndarray:
        """Which samples have a solution that passed its checks. `reasons` explains the others."""
        return self.table.ok

    @property
    def reasons(self) -> dict[int, str]:
        return self.table.reasons

    @property
    def methods(self) -> np.ndarray:
        """How each sample was solved; empty where a checkpoint has not reached it."""
        return np.array(METHODS)[self.table.codes]

    @property
    def backward_errors(self) -> np.ndarray:
        return self.table.backward_errors

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The labels, with a value for each sample."""
        return self.table.labels.parameters

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The axes of a grid of parameters, of which the last varies fastest among the samples."""
        return self.table.labels.axes

    @property
    def fallbacks(self) -> tuple[str, ...]:
        return self.table.fallbacks

    def save(self, path: FilePath) -> None:
        """Write everything but the fields, atomically. `load_sweep` reads it back."""
        write_table(self.exported(), path)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset along "sample" or the grid's axes, with the parameters as coordinates."""
        return export.to_xarray(self.exported())

    def to_csv(self, path: FilePath) -> None:
        """One row for each sample, and a column for each number. A complex one gets two."""
        export.to_csv(self.exported(), path)


class Sweep(Results, Generic[Solution]):
    """The results of a sweep. `[i]` is a solution, which is made again if it was not kept."""

    def __init__(self, table: Table, study: Study[Solution] | None) -> None:
        self.table = table
        self.study = study
        self.rtol = table.rtol
        self.residuals = table.residuals
        outputs = super().outputs
        self._outputs = outputs
        names = [name for name in outputs if DERIVATIVE + name in outputs]
        self.derivatives = {name: outputs.pop(DERIVATIVE + name) for name in names}

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """The outputs by name, with the samples first. NaN where there is no solution."""
        return self._outputs

    def exported(self) -> Table:
        """The table, with what the user has added to `outputs`."""
        derivatives = {DERIVATIVE + name: x for name, x in self.derivatives.items()}
        return self.table.with_outputs(self._outputs | derivatives)

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> Solution:
        sample = range(len(self))[operator.index(index)]
        if self.study is None:
            raise SolveError(
                "a file holds outputs but no fields; pass it as checkpoint= to the same sweep"
            )
        if sample in self.reasons and np.isnan(self.residuals[sample]):
            raise SolveError(f"sample {sample} has no solution: {self.reasons[sample]}")
        return self.study.solution(sample, self.table.known())

    def __repr__(self) -> str:
        worst = f", largest residual {self.residuals[self.ok].max():.1e}" if self.ok.any() else ""
        counts = f"{self.ok.sum()} of {len(self)} samples ok"
        return f"<Sweep: {counts}{worst}, outputs {list(self.outputs)}>"

    def __reduce__(self) -> tuple:
        """Pickle by cloudpickle, which takes lambdas. If even that fails, the outputs go alone."""
        import cloudpickle

        try:
            study = cloudpickle.dumps(self.study)
        except UNPICKLABLE as error:
            logger.warning("a result is pickled without its problem: %s", describe(error))
            study = pickle.dumps(None)
        return _unpickled, (self.exported(), study)


def _unpickled(table: Table, study: bytes) -> Sweep:
    try:
        return Sweep(table, pickle.loads(study))
    except (AttributeError, ImportError) as error:  # the classes of another release
        logger.warning("a result is unpickled without its problem: %s", describe(error))
        return Sweep(table, None)


def load_sweep(path: FilePath) -> Sweep[Fields]:
    """Read a saved sweep or a checkpoint. Nothing in the file is ever unpickled or run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Sweep
        With its outputs and errors, but no fields.

    Raises
    ------
    ValueError
        If the file is not a sweep, or is from a later release.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> f = bb.load(V, 1)
    >>> bb.sweep([1, 2] * bb.mass(V), f, outputs={"mean": f}).save("run.npz")
    >>> bb.load_sweep("run.npz").outputs["mean"].round(6).tolist()
    [1.0, 0.5]
    """
    table = read_table(path)[0]
    # The side files of an unfinished checkpoint are removed when its run ends.
    table.columns = {name: x.detached() if x.path else x for name, x in table.columns.items()}
    return Sweep(table, None)
