"""What a sweep has found, with a row for each sample."""

import copy
from dataclasses import dataclass, field

import numpy as np

from bbgpu_backends import warn

from ..study import METHODS, Outcome, Record
from .columns import Column


@dataclass
class Labels:
    """The user's `parameters`, with a value for each sample. Some may be the `axes` of a grid."""

    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    dimensions: dict[str, list[str]] = field(default_factory=dict)  # of array outputs, if known


class Table:
    """The outputs, errors, methods and failures of all samples, as they are stored."""

    def __init__(self, n_samples: int, rtol: float, labels: Labels, names: list[str]) -> None:
        self.rtol = rtol
        self.labels = labels
        self.columns = {name: Column(np.full(n_samples, np.nan)) for name in names}
        self.notes: dict[str, Column] = {}
        self.residuals = np.full(n_samples, np.nan)
        self.backward_errors = np.full(n_samples, np.nan)
        self.codes = np.zeros(n_samples, np.int8)  # of the methods
        self.reasons: dict[int, str] = {}
        self.fallbacks: tuple[str, ...] = ()
        self.signature = np.zeros(0, complex)
        self.functions: dict[str, str] = {}  # their fingerprints
        self.stem: str | None = None  # of the files for large outputs

    def __len__(self) -> int:
        return len(self.residuals)

    @property
    def ok(self) -> np.ndarray:
        known = ~np.isnan(self.backward_errors)  # files of version 1 have only residuals
        return np.where(known, self.backward_errors, self.residuals) <= self.rtol

    @property
    def has_solution(self) -> np.ndarray:
        return ~np.isnan(self.residuals)

    def with_outputs(self, outputs: dict[str, np.ndarray]) -> "Table":
        other = copy.copy(self)
        own = {id(x.array): x for x in self.columns.values()}
        other.columns = {k: own.get(id(x)) or Column(np.asarray(x)) for k, x in outputs.items()}
        return other

    def known(self) -> Record:
        outputs, notes = ({k: x.array for k, x in of.items()} for of in (self.columns, self.notes))
        return Record(self.codes, self.residuals, outputs, notes)

    def pending(self) -> np.ndarray:
        """The samples that are still to be solved: failures too, and those of version 1 but direct
        solves.
        """
        by_residual = np.isnan(self.backward_errors) & (self.codes != METHODS.index("direct"))
        return np.flatnonzero(~self.ok | by_residual)

    def shape_error(self, outcome: Outcome) -> ValueError | None:
        """The error for an output that has another shape than before, if there is one."""
        for name in outcome.outputs.keys() & self.columns.keys():
            old = self.columns[name].array
            shape = outcome.outputs[name].shape[1:]
            if old.shape[1:] != shape and (old.ndim > 1 or not np.isnan(old).all()):
                return ValueError(
                    f"output {name!r} has shape {shape}, but {old.shape[1:]} in other samples"
                )
        return None

    def record(self, outcome: Outcome) -> None:
        """Store an outcome, and a reason for each of its samples that is not ok."""
        samples = outcome.samples
        for name, values in outcome.outputs.items():
            self.columns.setdefault(name, Column(np.full(len(self), np.nan)))
            stem = self.stem and f"{self.stem}.{list(self.columns).index(name)}"
            try:
                self.columns[name] = self._written(self.columns[name], samples, values, stem)
            except OSError as error:
                if stem is None:
                    raise
                warn(f"output {name!r} cannot be written beside the checkpoint ({error})")
                old = self.columns[name]
                self.stem = None
                moved = Column(old.array).fitted(values.dtype, None) if old.array.ndim > 1 else old
                self.columns[name] = self._written(moved, samples, values, None)
        for name, values in outcome.notes.items():
            self.notes[name] = self._written(self.notes.get(name), samples, values, None)
        self.residuals[samples] = outcome.residuals
        self.backward_errors[samples] = outcome.backward_errors
        for sample in self.reasons.keys() & samples.tolist() if self.reasons else ():
            del self.reasons[sample]
        for sample in samples[~(outcome.backward_errors <= self.rtol)].tolist():
            self.reasons[sample] = (
                outcome.reason
                or f"its backward error of {self.backward_errors[sample]:.1e} is above rtol"
            )
        self.fallbacks = tuple(dict.fromkeys(self.fallbacks + outcome.fallbacks))
        self.codes[samples] = METHODS.index(outcome.method)

    def _written(
        self, column: Column | None, samples: np.ndarray, values: np.ndarray, stem: str | None
    ) -> Column:
        shape = (len(self), *values.shape[1:])
        dtype = np.result_type(values, float)
        if column is None or column.array.shape != shape:
            column = Column.empty(shape, dtype, stem)
        column = column.fitted(dtype, stem)
        column.write(samples, values)
        return column
