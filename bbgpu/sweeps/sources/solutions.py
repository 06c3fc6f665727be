"""The solutions of some source problems, and their way into fields and outcomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.spaces import Constraints, Report
from bbgpu.systems.dofs import constraint_residual
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import BlockForm, Fields
from bbgpu_backends import Array, Backend, to_numpy

from ..study import Outcome

FIELD_ERROR = 1e-3  # that a field from a reduced basis may have on a triangle, relative to it there


class SourceSolution(NamedTuple):
    """The coefficients of one sample. Its `constraint_residual` is NaN until it is asked for."""

    local: LocalVectors
    report: Report

    def fields(
        self, block_form: BlockForm, constraints: Sequence[Constraints], sample: int = 0
    ) -> Fields:
        """Make fields, with their own copy of the coefficients."""
        report = self.report
        if np.isnan(report.constraint_residual):
            missed = constraint_residual(constraints, self.local)
            report = replace(report, constraint_residual=missed)
        return block_form.fields({i: c * 1.0 for i, c in self.local.items()}, report, sample)


class SourceSolutions(NamedTuple):
    """The solutions of a chunk. Arrays have an entry for each sample, and perhaps for padding."""

    report: Report  # but for the errors
    residuals: np.ndarray
    backward_errors: np.ndarray
    outputs: dict[str, np.ndarray]  # of the loads
    coefficients: LocalVectors  # empty unless fields are wanted
    field_errors: np.ndarray | None = None  # estimates, for fields from a reduced basis
    checksums: np.ndarray | None = None
    inverse_norms: np.ndarray | None = None  # estimates, from the factors of a chunk

    @staticmethod
    def of_one(solution: SourceSolution, outputs: dict[str, np.ndarray]) -> "SourceSolutions":
        report = solution.report
        errors = np.array([report.residual]), np.array([report.backward_error])
        return SourceSolutions(report, *errors, outputs, solution.local)

    def have_finite_outputs(self) -> np.ndarray:
        columns = [self.residuals * 0, *self.outputs.values()]
        return np.asarray(np.isfinite(columns).all(axis=0))

    def has_field(self, i: int) -> bool:
        """Whether the coefficients of a sample are there, and are accurate on every triangle."""
        is_accurate = self.field_errors is None or self.field_errors[i] <= FIELD_ERROR
        return bool(self.coefficients and is_accurate)

    def solution(self, i: int) -> SourceSolution:
        local = {j: c[:, :, i : i + 1] * 1.0 for j, c in self.coefficients.items()}
        residual = float(self.residuals[i])
        error = float(self.backward_errors[i])
        return SourceSolution(local, replace(self.report, residual=residual, backward_error=error))

    def outcome(self, samples: np.ndarray, places: np.ndarray, fallbacks: list[str]) -> Outcome:
        """Gather the results at some places, which are those of `samples`."""
        method = self.report.method
        return Outcome(
            samples,
            method if method in ("reduced", "dense", "augmented") else "direct",
            self.residuals[places],
            self.backward_errors[places],
            {name: values[places] for name, values in self.outputs.items()},
            tuple(fallbacks),
            {} if self.checksums is None else {"checksum": self.checksums[places]},
        )


def field_errors(backend: Backend, local: LocalVectors, errors: LocalVectors) -> np.ndarray:
    """For each sample, find the largest error on a triangle relative to the field there."""
    xp = backend.xp
    worst = []
    for i, coefficients in local.items():
        sizes = xp.sum(xp.abs(coefficients), axis=1) + np.finfo(float).tiny.item()
        worst.append(to_numpy(xp.max(xp.sum(xp.abs(errors[i]), axis=1) / sizes, axis=0)))
    return np.max(worst, axis=0)


def checksums(backend: Backend, columns: Array) -> np.ndarray:
    """A sum of each column with fixed random weights, and its length, as (samples, 2)."""
    weights = backend.noise(columns.shape[0])[None, :]
    sums = to_numpy(backend.matmul(weights, columns))[0]
    return np.stack([sums, to_numpy(backend.norm(columns, 0))], axis=1)
