"""Try sparse solvers in turn, and accept an answer only on its true residual."""

from typing import Any

import numpy as np

from .backend import HOST, Array, Backend, Sparse, to_numpy
from .errors import SolveError, announce_fallback, describe
from .solvers import HOST_SOLVERS, Solver, Structure
from .solvers.superlu import SuperLU

# Backward errors of the equilibrated system: where refinement stops, and what is still accepted.
REFINED, ACCEPTED = 1e-14, 1e-12
MAX_REFINEMENTS = 5
NEARLY_SINGULAR = 1e11


class SolverChain:
    """The solvers still trusted within one job, such as a solve or a whole sweep."""

    def __init__(self, backend: Backend, solvers: list[type[Solver]] | None = None) -> None:
        self.backend = backend
        self.solvers = solvers or [*backend.device_solvers(), *HOST_SOLVERS]
        self.fallbacks: list[str] = []

    @property
    def is_slow(self) -> bool:
        """Whether only SuperLU is at hand, which a caller that knows more can beat."""
        first = next(solver for solver in self.solvers if solver.suits(Structure(True, True)))
        return self.backend is HOST and issubclass(first, SuperLU)

    def factorize(
        self, matrix: Sparse, *, reuse: "Factorization | None" = None, **structure: Any
    ) -> "Factorization":
        """The keywords are `Structure`'s. `reuse` gives up an earlier factorization, whose plan is
        kept if the pattern is.
        """
        return Factorization(self, matrix, Structure(**structure), reuse)


def equilibrate(backend: Backend, matrix: Sparse) -> Array:
    """d such that the rows of diag(d) |A| diag(d) sum to about one, whatever the units."""
    xp = backend.xp
    sizes = backend.with_values(matrix, xp.abs(backend.parts(matrix)[0]))

    def reciprocal(x: Array, otherwise: Array) -> Array:
        return xp.where(x > 0, 1.0 / xp.where(x > 0, x, xp.ones_like(x)), otherwise)

    diagonal = backend.diagonal(sizes)
    scale = xp.sqrt(reciprocal(diagonal, xp.zeros_like(diagonal)))
    # A multiplier has no diagonal. It is scaled by the unknowns that it constrains.
    for last in (False, False, True):
        if bool(xp.all(scale > 0)):
            break
        unreached = xp.ones_like(scale) if last else scale
        scale = xp.where(scale > 0, scale, reciprocal(backend.apply(sizes, scale), unreached))
    sums = backend.apply(sizes, scale)
    if not bool(xp.all(xp.isfinite(sums))):
        raise SolveError("the matrix holds NaN or infinity")
    return xp.sqrt(scale * reciprocal(sums, scale))


def _scaled(backend: Backend, matrix: Sparse, scale: Array, block: int) -> Sparse:
    """diag(scale) A diag(scale), worked out in pieces of a block's width."""
    xp, (values, indices, indptr) = backend.xp, backend.parts(matrix)
    pieces, runs = (xp.reshape(x, (-1, block)) for x in (values, scale))
    columns, shape = indices[::block] // block, (matrix.shape[0], runs.shape[0])
    rows = backend.row_indices(backend.csr(pieces[:, 0], columns, indptr // block, shape))

    def compute(part: slice) -> Array:
        sizes = backend.take(runs, columns[part]) * backend.take(scale, rows[part])[:, None]
        return pieces[part, :] * sizes

    result = backend.fill(compute, pieces.shape[0], 100 * block)
    return backend.with_values(matrix, xp.reshape(result, (-1,)))


class Factorization:
    """Solves with one matrix, moving down the chain whenever a solver fails."""

    def __init__(
        self, chain: SolverChain, matrix: Sparse, structure: Structure, old: "Factorization | None"
    ) -> None:
        self.chain, self.structure = chain, structure
        self.backend = backend = chain.backend
        if not matrix.has_sorted_indices:
            matrix = matrix.sorted_indices()
        self.size, self.scale = matrix.shape[0], equilibrate(backend, matrix)
        self.matrix = _scaled(backend, matrix, self.scale, structure.block)
        self._remaining = [solver for solver in chain.solvers if solver.suits(structure)]
        self._failures: list[tuple[type[Solver], str]] = []
        self._solver: Solver | None = None
        self._factorized = False
        if old is not None and self._has_pattern_of(old):
            self._solver, old._solver, old._factorized = old._solver, None, False

    @property
    def name(self) -> str:
        return self._remaining[0].name

    @property
    def device(self) -> str:
        return self.backend.device_name if self._remaining[0].on_device else "cpu"

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector or for columns. The result is on the caller's device."""
        backend, xp = self.backend, self.backend.xp
        if 0 in rhs.shape:
            return rhs
        columns = xp.reshape(rhs, (rhs.shape[0], -1)) * self.scale[:, None]
        values = backend.parts(self.matrix)[0]
        if backend.is_complex(columns) and not backend.is_complex(values):
            n = columns.shape[1]
            both = self._solve_scaled(xp.concat([xp.real(columns), xp.imag(columns)], axis=1))
            solution = both[:, :n] + 1j * both[:, n:]
        else:
            solution = self._solve_scaled(backend.cast(columns, values.dtype))
        return xp.reshape(solution * self.scale[:, None], rhs.shape)

    def _has_pattern_of(self, other: "Factorization") -> bool:
        mine, theirs = (self.backend.parts(f.matrix) for f in (self, other))
        return (
            self.structure == other.structure
            and type(other._solver) is self._remaining[0]
            and mine[0].dtype == theirs[0].dtype
            and all(
                a.shape == b.shape and bool(self.backend.xp.all(a == b))
                for a, b in zip(mine[1:], theirs[1:], strict=True)
            )
        )

    def _solve_scaled(self, columns: Array) -> Array:
        while self._remaining:
            try:
                with np.errstate(all="ignore"):
                    solution = self._refined(columns)
            except Exception as error:  # the libraries' errors share no base class
                self._failures.append((self._remaining.pop(0), describe(error)))
                self._solver, self._factorized = None, False
            else:
                self._report_failures(columns, solution)
                return solution
        reasons = "; ".join(f"{solver.name}: {reason}" for solver, reason in self._failures)
        raise SolveError(f"no sparse solver succeeded ({reasons})")

    def _report_failures(self, columns: Array, solution: Array) -> None:
        """Only now that another solver has succeeded is the matrix known not to be at fault."""
        failed = [(solver, reason) for solver, reason in self._failures if solver.on_device]
        self._failures = []
        if not failed:
            return
        reasons = [f"{solver.name}: {reason}" for solver, reason in failed]
        if news := [reason for reason in reasons if reason not in self.chain.fallbacks]:
            announce_fallback(f"{'; '.join(news)}; using {self.name} on {self.device}")
            self.chain.fallbacks += news
        if self.backend.norm(solution) <= NEARLY_SINGULAR * self.backend.norm(columns):
            broken = [solver for solver, _ in failed]
            self.chain.solvers = [s for s in self.chain.solvers if s not in broken]

    def _refined(self, columns: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        solution = self._unchecked(columns)
        sizes = backend.norm(columns, axis=0)
        previous = np.inf
        for step in range(MAX_REFINEMENTS + 1):
            residual = columns - backend.apply(self.matrix, solution)
            bound = backend.norm(solution, axis=0) + sizes
            bound = xp.where(bound == 0, xp.ones_like(bound), bound)
            error = float(xp.max(backend.norm(residual, axis=0) / bound))
            if not np.isfinite(error):
                raise FloatingPointError("the answer holds NaN or infinity")
            if error <= REFINED or error > previous / 2 or step == MAX_REFINEMENTS:
                break
            solution, previous = solution + self._unchecked(residual), error
        if error > ACCEPTED:
            raise ArithmeticError("the residual of the answer is too large")
        return solution

    def _unchecked(self, columns: Array) -> Array:
        solver = self._solver = self._solver or self._remaining[0](self.structure)
        if not self._factorized:
            solver.factorize(self.matrix if solver.on_device else to_numpy(self.matrix))
            self._factorized = True
        if solver.on_device:
            return solver.solve(columns)
        return self.backend.asarray(solver.solve(to_numpy(columns)))
