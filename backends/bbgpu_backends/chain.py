"""The sparse solvers in the order in which they are tried, and the record of their failures."""

from collections.abc import Iterator
from typing import NamedTuple

from .backend import Backend, to_numpy
from .errors import SolverFailure, announce_fallback, describe, logger
from .solvers import HOST_SOLVERS, Solver, Structure
from .types import Array, Sparse

MOST_FALLBACKS = 50  # causes that a result lists; the log gets all of them


class Origin(NamedTuple):
    """What produced a solution: the method, the solver, its device, and the size of its matrix."""

    method: str
    solver: str
    device: str
    size: int


class SolverChain:
    """The solvers still trusted within one job, such as a whole sweep, and its `fallbacks`."""

    def __init__(self, backend: Backend, solvers: list[type[Solver]] | None = None) -> None:
        self.backend = backend
        self.solvers = solvers or [*backend.device_solvers(), *HOST_SOLVERS]
        self.fallbacks: list[str] = []

    def suited(self, structure: Structure) -> list[type[Solver]]:
        return [solver for solver in self.solvers if solver.suits(structure)]

    def inverses(
        self, method: str, matrix: Sparse, scales: tuple[Array, Array], structure: Structure
    ) -> Iterator["SparseInverse"]:
        """Yield an inverse of the matrix by each suitable solver in turn.

        The two columns `scales` equilibrate its rows and its unknowns.
        """
        if not matrix.has_sorted_indices:
            matrix = matrix.sorted_indices()
        matrix = _scaled(self.backend, matrix, scales, structure.block)
        for solver in self.suited(structure):
            yield SparseInverse(self.backend, method, solver(structure), matrix, scales)

    def record(self, cause: str, detail: str = "") -> None:
        """Note a fall to a slower route: once for the result, and each time in the log."""
        logger.warning("%s%s", cause, detail)
        if cause not in self.fallbacks and len(self.fallbacks) < MOST_FALLBACKS:
            self.fallbacks.append(cause)

    def settle(self, failures: list[tuple[Origin, str]], winner: Origin, for_good: bool) -> None:
        """Record the solvers that failed before `winner` succeeded on the same matrix.

        Only then is the matrix known not to be at fault. The failure of a device's sparse solver is
        announced, and with `for_good` that solver is not tried again.
        """
        on_device = {solver.name for solver in self.backend.device_solvers()}
        using = f"; using {winner.solver} on {winner.device}"
        broken = {}
        for origin, reason in failures:
            if origin.solver in on_device and origin.method == winner.method:
                broken[origin.solver] = f"{origin.solver}: {reason}"
            else:
                self.record(f"{origin.solver}: {reason}", using)
        # Factors that were begun before a solver was given up may still fail with it.
        trusted = [broken[solver.name] for solver in self.solvers if solver.name in broken]
        new_causes = [cause for cause in trusted if cause not in self.fallbacks]
        if new_causes:
            announce_fallback("; ".join(new_causes) + using)
            self.fallbacks += new_causes
        if for_good:
            self.solvers = [solver for solver in self.solvers if solver.name not in broken]


def _scaled(backend: Backend, matrix: Sparse, scales: tuple[Array, Array], block: int) -> Sparse:
    """diag(left) A diag(right), worked out in pieces of a block's width."""
    xp = backend.xp
    values, indices, indptr = backend.parts(matrix)
    left, right = scales
    pieces, runs = (xp.reshape(x, (-1, block)) for x in (values, right))
    columns = indices[::block] // block
    shape = (matrix.shape[0], runs.shape[0])
    rows = backend.row_indices(backend.csr(pieces[:, 0], columns, indptr // block, shape))

    def compute(part: slice) -> Array:
        sizes = backend.take(runs, columns[part]) * backend.take(left, rows[part])
        return pieces[part, :] * sizes

    result = backend.fill(compute, pieces.shape[0], 100 * block)
    return backend.with_values(matrix, xp.reshape(result, (-1,)))


class SparseInverse:
    """One solver on one equilibrated matrix. It factorizes at its first solve, and is unchecked."""

    def __init__(
        self,
        backend: Backend,
        method: str,
        solver: Solver,
        matrix: Sparse,
        scales: tuple[Array, Array],
    ) -> None:
        self.backend = backend
        self.solver = solver
        self.matrix = matrix
        self.scales = scales
        device = backend.device_name if solver.on_device else "cpu"
        self.origin = Origin(method, solver.name, device, matrix.shape[0])
        self._is_factorized = False
        self._transposed: SparseInverse | None = None

    @property
    def sparse(self) -> "SparseInverse":
        return self

    def take_plan(self, other: "SparseInverse") -> None:
        """Take over the symbolic analysis of an inverse that is no longer needed, if it fits."""
        mine, theirs = (self.backend.parts(inverse.matrix) for inverse in (self, other))
        if (
            type(other.solver) is type(self.solver)
            and other.solver.structure == self.solver.structure
            and mine[0].dtype == theirs[0].dtype
            and all(
                a.shape == b.shape and bool(self.backend.xp.all(a == b))
                for a, b in zip(mine[1:], theirs[1:], strict=True)
            )
        ):
            planned = other.solver
            other.solver = self.solver
            other._is_factorized = False
            self.solver = planned

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve A x = rhs, or Aᴴ x = rhs, for columns (n, m).

        A library's error becomes `SolverFailure`.
        """
        backend = self.backend
        xp = self.backend.xp
        left, right = self.scales
        if adjoint:
            return backend.conj(self._transpose().solve(backend.conj(rhs)))
        values = backend.parts(self.matrix)[0]
        m = rhs.shape[1]
        if backend.is_complex(rhs) and not backend.is_complex(values):
            both = self.solve(xp.concat([xp.real(rhs), xp.imag(rhs)], axis=1))
            return both[:, :m] + 1j * both[:, m:]
        try:
            return self._solve_scaled(backend.cast(rhs * left, values.dtype)) * right
        except self.solver.errors as error:
            raise SolverFailure(describe(error), isinstance(error, MemoryError)) from None

    def _solve_scaled(self, columns: Array) -> Array:
        solver = self.solver
        if not self._is_factorized:
            solver.factorize(self.matrix if solver.on_device else to_numpy(self.matrix))
            self._is_factorized = True
        if solver.on_device:
            return solver.solve(columns)
        return self.backend.asarray(solver.solve(to_numpy(columns)))

    def _transpose(self) -> "SparseInverse":
        """The inverse of the transpose, with factors of its own since not every library
        offers it.
        """
        structure = self.solver.structure
        if structure.symmetric:
            return self
        if self._transposed is None:
            self._transposed = SparseInverse(
                self.backend,
                self.origin.method,
                type(self.solver)(structure),
                self.matrix.T.tocsr().sorted_indices(),
                self.scales[::-1],
            )
        return self._transposed
