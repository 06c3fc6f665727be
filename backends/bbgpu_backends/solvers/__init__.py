"""Sparse direct solvers, one in each file."""

from .base import Solver, Structure
from .pardiso import Pardiso
from .superlu import PivotingSuperLU, SuperLU

HOST_SOLVERS: list[type[Solver]] = [Pardiso, SuperLU, PivotingSuperLU]

__all__ = ["HOST_SOLVERS", "Solver", "Structure"]
