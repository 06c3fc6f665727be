"""The multifrontal solver: from element matrices to factors, for one sample or many at once.

No sparse matrix is ever built. A sample whose pivots fail comes out wrong or as NaN, which the
caller's check of the residual notices.
"""

from typing import TYPE_CHECKING

import numpy as np

from bbgpu.core.caching import Cached
from bbgpu.mesh.ordering import leaf_codes
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Origin, SolverChain, SolverFailure
from bbgpu_backends.errors import describe
from bbgpu_backends.tree import Tree

from .condensation import can_condense
from .dissection import plan_tree
from .elemental import ElementDofs, elemental
from .levels import LevelFactors, Levels

if TYPE_CHECKING:
    from bbgpu_backends.kernels.factors import CompiledFactors, Schedule
    from bbgpu_backends.kernels.interface import Kernels

LEAF_UNKNOWNS = 48  # local ones, of the triangles that a compiled leaf adds up
LEAF_ENTRIES = 288  # of their matrices: in degree 1, smaller leaves cost more than they save


class SymbolicFactorization(Cached):
    """The elimination tree and its layouts, which depend only on the free dofs."""

    def __init__(self, dofs: FreeDofs) -> None:
        self.local = ElementDofs(dofs)
        self.codes = leaf_codes(dofs.mesh)
        self.has_interiors = can_condense(dofs) and dofs.spaces[0].layout.interior > 0
        self.size = dofs.null_spaces[0].n_shared if self.has_interiors else dofs.size

    @staticmethod
    def of(dofs: FreeDofs) -> "SymbolicFactorization":
        is_single_space = len(dofs.spaces) == 1 and not dofs.n_border
        owner = dofs.null_spaces[0] if is_single_space else dofs
        return owner.cached("fronts", lambda: SymbolicFactorization(dofs))

    def tree(self, leaf_size: int, kernels: "Kernels | None") -> Tree:
        local = self.local
        return plan_tree(local.table, local.size, self.codes, leaf_size, local.n_border, kernels)

    def schedule(self, kernels: "Kernels", samples: int) -> "Schedule":
        k = self.local.k
        leaf_size = 1 if self.has_interiors else max(2, LEAF_UNKNOWNS // k, LEAF_ENTRIES // k**2)
        return self.cached(
            samples > 1, lambda: kernels.schedule(self.tree(leaf_size, kernels), samples)
        )

    def levels(self, dofs: FreeDofs) -> Levels:
        backend = dofs.backend
        leaf_size = 1 if self.has_interiors else 2
        return self.cached(backend, lambda: Levels(self.tree(leaf_size, None), backend))


class Multifrontal:
    """The inverse of an operator by kernels or by the array API.

    It factorizes at its first solve.
    """

    sparse = None

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.fronts = SymbolicFactorization.of(operator.dofs)
        self.backend = operator.backend
        method = "condensed" if self.fronts.has_interiors else "nullspace"
        self.origin = Origin(method, "multifrontal", self.backend.device_name, self.fronts.size)
        self.factors: CompiledFactors | LevelFactors | None = None

    def _factorize(self) -> "CompiledFactors | LevelFactors":
        operator = self.operator
        kernels = self.operator.kernels
        matrix = elemental(operator, self.fronts.local, may_be_factored=kernels is not None)
        if kernels is None:
            return LevelFactors(self.fronts.levels(operator.dofs), matrix)
        return kernels.factorize(self.fronts.schedule(kernels, matrix.samples), matrix)

    def negative_pivots(self) -> np.ndarray:
        """Count each Hermitian sample's negative eigenvalues by Sylvester's law, or give -1."""
        with np.errstate(all="ignore"):
            self.factors = self.factors or self._factorize()
            return self.factors.negative_pivots()

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve for columns (n, m × samples), unchecked."""
        backend = self.backend
        xp = self.backend.xp
        m = rhs.shape[1]
        if backend.is_complex(rhs) and not self.operator.is_complex:
            both = self.solve(xp.concat([xp.real(rhs), xp.imag(rhs)], axis=1), adjoint)
            return both[:, :m] + 1j * both[:, m:]
        try:
            with np.errstate(all="ignore"):
                self.factors = self.factors or self._factorize()
                dtype = xp.complex128 if self.operator.is_complex else xp.float64
                return self.factors.solve(backend.cast(rhs, dtype), adjoint)
        except MemoryError as error:
            raise SolverFailure(describe(error), out_of_memory=True) from None


def batched_factors(operator: Operator, chain: SolverChain) -> Factorization:
    """The factors of all samples of an operator. A sample that needs pivoting fails its check."""
    return Factorization(operator, [Multifrontal(operator)], chain)
