"""The factors of one chunk of samples, which solve for loads on the conforming unknowns."""

import threading
from contextlib import nullcontext
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.forms import Load
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import LocalVectors, apply_parts
from bbgpu_backends import Array, to_numpy


class ChunkFields(NamedTuple):
    """Conforming coefficients (unknowns, samples) of each field, and for each sample its errors."""

    columns: list[Array]
    residuals: np.ndarray
    backward_errors: np.ndarray
    ok: np.ndarray
    steps: int = 0


class BoundaryData(NamedTuple):
    """What a chunk's conditions add: to the right-hand side, and to each unknown's solution."""

    rhs: Array | None
    lifts: dict[int, Array]
    is_valid: np.ndarray | bool  # the samples whose mesh and conditions are in order


class ChunkFactors:
    """A checked `Factorization` of an operator, between loads and fields."""

    def __init__(self, factors: Factorization) -> None:
        assert isinstance(factors.equations, Operator)
        self.factors = factors
        self.operator = factors.equations
        self.dofs = self.operator.dofs
        self.backend = self.operator.backend
        self._lock = threading.Lock()

    def boundary_data(
        self, lifted: LocalVectors, border: Array | None, is_valid: np.ndarray | bool
    ) -> BoundaryData:
        dofs = self.dofs
        rhs = border
        if lifted:
            pushes = dofs.restrict(apply_parts(self.operator.parts, lifted))
            rhs = -pushes if border is None else border - pushes
        lifts = {i: dofs.spaces[i].dofmap().collapsed(c) for i, c in lifted.items()}
        return BoundaryData(rhs, lifts, is_valid)

    def _rhs(self, loads: dict[int, Load], chunk: Chunk, adjoint: bool) -> Array:
        dofs = self.dofs
        pieces = {}
        for i, load in loads.items():
            columns = self._widened(load.conforming(chunk), len(chunk))
            pieces[i] = dofs.expansion(i).restricted(
                self.backend.conj(columns) if adjoint else columns
            )
        return self._widened(dofs.stacked(pieces), len(chunk))

    def _widened(self, columns: Array, n: int) -> Array:
        return columns if columns.shape[1] == n else self.backend.repeated(columns, n)

    def solve(self, loads: dict[int, Load], chunk: Chunk, data: BoundaryData | None) -> ChunkFields:
        """Solve for the samples of a chunk. Without `data`, solve the transposed problem.

        If all samples fail, this raises a `SolveError`.
        """
        backend = self.backend
        xp = backend.xp
        adjoint = data is None
        rhs = self._rhs(loads, chunk, adjoint)
        ok = np.ones(len(chunk), bool)
        if data is not None:
            rhs = rhs if data.rhs is None else rhs + data.rhs
            ok &= data.is_valid
        if self.operator.samples < len(chunk):  # with one matrix, a NaN must not count against it
            is_finite = xp.isfinite(xp.sum(rhs, axis=0))
            ok &= to_numpy(is_finite)
            rhs = rhs if ok.all() else xp.where(is_finite, rhs, xp.zeros_like(rhs))
        # Several threads of a user's job may share these factors, and a sparse solver serves one.
        with self._lock if self.factors.inverse.sparse else nullcontext():
            solution = self.factors.solve(rhs, adjoint)
        columns = []
        for i, (start, stop) in enumerate(pairwise(self.dofs.offsets)):
            own = self.dofs.expansion(i).conforming(solution.x[start:stop, :])
            if data is None:
                own = backend.conj(own)
            elif i in data.lifts:
                own = own + data.lifts[i]
            columns.append(own)
        errors = np.asarray(solution.residuals), np.asarray(solution.backward_errors)
        return ChunkFields(columns, *errors, ok & solution.ok, solution.steps)
