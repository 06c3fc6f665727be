"""What the chain expects of a sparse solver."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..errors import LIBRARY_ERRORS
from ..types import Array, Sparse


class Structure(NamedTuple):
    """What is known of a sparse matrix, from which a solver chooses its method."""

    symmetric: bool = False  # equal to its transpose, unconjugated
    ordered: bool = False  # the diagonal gives good pivots, and their order little fill
    definite: bool = False  # real, symmetric, and positive definite unless singular
    block: int = 1  # the pattern is made of full, aligned squares of this size


class Solver(ABC):
    """Factorizes a CSR matrix with sorted indices. It may raise `errors`, and may be wrong."""

    name: str
    on_device = False
    is_tuned = False  # faster than the multifrontal solver's array path
    errors: tuple[type[Exception], ...] = LIBRARY_ERRORS  # after which another solver is tried

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    @classmethod
    def load(cls) -> object:
        """The solver's library. Raises if it is missing."""
        return None

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        """Whether the solver is installed and meant for such a matrix. If not, it is skipped."""
        return True

    @abstractmethod
    def factorize(self, matrix: Sparse) -> None:
        """Later calls bring new values on the same pattern."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Right-hand sides (n, m) have the matrix's dtype."""
