"""The ways to factorize an operator, from the fastest to the safest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from bbgpu.forms.sparse.restriction import reduced_matrix
from bbgpu.spaces import Constraints
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import Factorization, Inverse
from bbgpu.systems.operator import Operator
from bbgpu.systems.system import System
from bbgpu_backends import (
    HOST,
    WORTH_LOADING,
    Array,
    Origin,
    SolverChain,
    SparseInverse,
    Structure,
)

from ..base import LinearSolver
from .condensation import Condensation, can_condense, condense
from .multifrontal import Multifrontal, SymbolicFactorization

FEWEST_TO_FILL_IN = 2000  # broken coefficients; a smaller space may have any basis
STEPS = 8  # the factorizations that a loop in time, or Newton's, is taken to be worth


@dataclass(frozen=True)
class Direct(LinearSolver[FreeDofs]):
    """Factorizes ZᴴAZ."""

    condense: bool = True
    fronts: bool = True
    allow_singular: bool = False
    is_kept: bool = False  # for many loads

    def supports(self, system: System) -> bool:
        return all(
            (c.space.has_local_basis or c.space.n_broken < FEWEST_TO_FILL_IN)
            and not c.eliminate().doubtful
            for c in system.structure
        )

    def plan(self, structure: Sequence[Constraints]) -> FreeDofs:
        return FreeDofs.of(structure)

    def factorize(
        self,
        plan: FreeDofs,
        system: System,
        chain: SolverChain,
        sample: int,
        spare: Factorization | None,
    ) -> Factorization:
        """Make one sample's operator, and factorize it by the first route that works."""
        parts = system.block_form.parts(sample)
        # A form that depends on a field is likely one step of Newton's method, or in time.
        is_step = any(a.has_field_coefficient for a in system.block_form.forms.values())
        repeats = STEPS if is_step or self.is_kept else 1
        operator = Operator(plan, parts, system.block_form.symmetric, repeats=repeats)
        if operator.kernels is None:
            operator.kernels = plan.backend.kernels(repeats * plan.work, may_switch=True)
        if self.is_kept and operator.size and plan.is_low_degree:
            operator = operator.assembled()
        return self.invert(operator, chain, spare)

    def invert(
        self, operator: Operator, chain: SolverChain, spare: Factorization | None = None
    ) -> Factorization:
        routes = self._routes(operator, chain, spare.inverse if spare else None)
        return Factorization(operator, routes, chain, self.allow_singular)

    def _routes(
        self, operator: Operator, chain: SolverChain, spare: Inverse | None
    ) -> Iterator[Inverse]:
        if isinstance(spare, Multifrontal):
            spare.factors = None  # which frees their memory for the new ones
        if self.fronts and _suits_fronts(operator, chain):
            yield Multifrontal(operator)
        inverses = self._sparse_routes(operator, chain)
        first = next(inverses)
        if spare and spare.sparse and first.sparse:
            first.sparse.take_plan(spare.sparse)
        del spare
        yield first
        yield from inverses

    def _sparse_routes(self, operator: Operator, chain: SolverChain) -> Iterator[Inverse]:
        dofs = operator.dofs
        if (self.condense or not operator.size) and can_condense(dofs):
            # A block of an indefinite form can be singular while the whole is not.
            yield from _condensed(operator, chain)
            if not dofs.spaces[0].layout.interior:
                return
        yield from _whole(operator, chain)


def _suits_fronts(operator: Operator, chain: SolverChain) -> bool:
    """Whether the multifrontal solver is the first choice for one matrix.

    Its array path is slower than SuperLU, and on a small matrix than cuDSS.
    """
    if operator.kernels is None:
        if operator.backend is HOST:
            return False
        is_tuned = chain.suited(Structure(True, True))[0].is_tuned
        if is_tuned and operator.dofs.work < WORTH_LOADING:
            return False
    return operator.size > 0 and SymbolicFactorization.of(operator.dofs).local.is_local


@dataclass(frozen=True)
class Condensed:
    """An inverse by static condensation, with a sparse solver on the skeleton."""

    condensation: Condensation
    sparse: SparseInverse | None  # of the skeleton, if there is one
    origin: Origin

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        skeleton = partial(self.sparse.solve, adjoint=adjoint) if self.sparse else _itself
        return self.condensation.solve(rhs, skeleton, adjoint)


def _itself(x: Array) -> Array:
    return x


def _condensed(operator: Operator, chain: SolverChain) -> Iterator[Inverse]:
    """Yield an inverse by static condensation for each sparse solver, unless an interior is
    singular.
    """
    result = condense(operator)
    if result is None:
        return
    backend = operator.backend
    condensation, schur = result
    if not condensation.size:
        yield Condensed(condensation, None, Origin("condensed", "dense", backend.device_name, 0))
        return
    null_space = condensation.null_space
    equilibration = operator.equilibration
    inverses = chain.inverses(
        "nullspace" if condensation.interiors is None else "condensed",
        reduced_matrix(schur, null_space, null_space, order=condensation.order),
        (
            backend.take(equilibration.left, condensation.permutation),
            backend.take(equilibration.right, condensation.permutation),
        ),
        Structure(operator.symmetric, True, operator.is_semidefinite, null_space.block(True)),
    )
    del result, schur
    for sparse in inverses:
        yield Condensed(condensation, sparse, sparse.origin)


@dataclass(frozen=True)
class Reordered:
    """A sparse solver's inverse of the whole matrix, in another order of the unknowns."""

    sparse: SparseInverse
    permutation: Array
    inverse_permutation: Array

    @property
    def origin(self) -> Origin:
        return self.sparse.origin

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        take = self.sparse.backend.take
        return take(
            self.sparse.solve(take(rhs, self.permutation), adjoint), self.inverse_permutation
        )


def _whole(operator: Operator, chain: SolverChain) -> Iterator[Inverse]:
    """Yield an inverse of the uncondensed matrix for each sparse solver.

    Without a diagonal the solver must pivot, and so choose the order itself.
    """
    backend = operator.backend
    ordered = operator.has_diagonal
    equilibration = operator.equilibration
    permutation = backend.arange(operator.size)
    inverse_permutation = permutation
    if ordered:
        permutation, inverse_permutation = operator.dofs.permutation()
    scales = (
        backend.take(equilibration.left, permutation),
        backend.take(equilibration.right, permutation),
    )
    structure = Structure(operator.symmetric, ordered, operator.is_semidefinite)
    for sparse in chain.inverses("nullspace", operator.matrix(ordered), scales, structure):
        yield Reordered(sparse, permutation, inverse_permutation)
