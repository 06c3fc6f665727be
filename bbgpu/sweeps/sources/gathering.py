"""Problems that were built one by one, as one batch if they share their free dofs."""

import copy
import hashlib
import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from bbgpu.constraints.null_space import NullSpace
from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.forms import Form, Load
from bbgpu.forms.algebra import AffineSum, Weight
from bbgpu.forms.terms import Term
from bbgpu.forms.varying import Listed, Piece, Varying, numbers_of
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.solvers.direct.routes import Direct
from bbgpu.systems.dofs import FreeDofs, lifts
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import System, local_loads
from bbgpu_backends import SolverChain

from ..outputs import Outputs
from .demands import Demands
from .equations import OutputLoads, SourceEquations
from .problem import SourceProblem
from .solutions import SourceSolution, SourceSolutions


class BuiltSample(NamedTuple):
    """What the user's function built for one sample, and its fingerprint."""

    sample: int
    system: System
    outputs: Outputs
    digest: np.ndarray

    def sums(self) -> list[AffineSum]:
        loads = [load for x in self.outputs.loads.values() for load in x.values()]
        return [*self.system.block_form.forms.values(), *self.system.loads.values(), *loads]

    def solve(self, chain: SolverChain) -> tuple[SourceSolution, Factorization]:
        system = self.system
        factors = linear_solver("auto", system).factors(system, chain)
        local, report = solve_loads(factors, local_loads(system.loads), system.structure)
        return SourceSolution(local, report), factors

    def measured(self, solution: SourceSolution) -> SourceSolutions:
        """Apply the outputs that are loads."""
        fields = self.system.block_form.fields(solution.local, None)
        return SourceSolutions.of_one(solution, self.outputs.of_loads(0, fields))

    def mesh_bytes(self) -> dict[int, int]:
        """Estimate the memory of its mesh and of its topology, with their caches, by their ids."""
        mesh = self.system.mesh
        k = self.system.spaces[0].layout.size
        n = mesh.n_triangles
        return {id(mesh): 120 * n, id(mesh.topology): (200 + 40 * k) * n}

    def term_bytes(self) -> dict[int, int]:
        """The memory of its terms, by their ids."""
        pieces = [piece for one in self.sums() for _, piece in one.fixed_terms()]
        return {id(piece): 8 * math.prod(numbers_of(piece).shape) for piece in pieces}

    def batch_key(self) -> Hashable | None:
        """A key that is equal for samples that can be one batch; or None if it must go alone."""
        system = self.system
        sums = self.sums()
        if any(c.is_long.any() for c in system.structure) or not Direct().supports(system):
            return None
        if any(one.batch for one in sums):
            return None
        null_spaces = [c.eliminate().null_space for c in system.structure]
        return (
            system.backend,
            system.block_form.symmetric,
            tuple(x.cached("hash", partial(_of_null_space, x)) for x in null_spaces),
            (*system.block_form.forms, *system.loads, *self.outputs.names),
            tuple((name, *x) for name, x in self.outputs.loads.items()),
            tuple(tuple(_of_term(system, *term) for term in one.fixed_terms()) for one in sums),
        )


def _hash(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(x.tobytes() for x in arrays)).digest()


def _of_null_space(null_space: NullSpace) -> bytes:
    arrays = [np.asarray(null_space.dofmap.unknowns), null_space.free]
    if not null_space.is_selection:
        arrays += [null_space.basis.data, null_space.basis.indices, null_space.basis.indptr]
    return _hash(*arrays)


def _of_term(system: System, weight: Weight, piece: Term | np.ndarray) -> Hashable:
    numbers = numbers_of(piece)
    if not isinstance(piece, Term):
        return numbers.shape
    is_complex = isinstance(weight, complex) or system.backend.is_complex(numbers)
    reference = None if piece.reference is None else _hash(np.asarray(piece.reference))
    return numbers.shape, reference, piece.symmetric, piece.derivatives, is_complex


def _joined(sums: Sequence[AffineSum[Piece]]) -> list[tuple[Weight, Piece | Varying[Piece]]]:
    """Join the samples' terms. One that all share stays one, with an array of weights."""
    terms: list[tuple[Weight, Piece | Varying[Piece]]] = []
    for by_sample in zip(*(one.fixed_terms() for one in sums), strict=True):
        weights = np.array([w for w, _ in by_sample]) * 1.0
        pieces = [x for _, x in by_sample]
        weight = weights[0].item() if (weights == weights[0]).all() else weights
        if all(_is_same(piece, pieces[0]) for piece in pieces):
            terms.append((weight, pieces[0]))
        else:
            terms.append((weight, Listed(pieces[:1], None, pieces=pieces)))
    return terms


def _is_same(first: Piece, second: Piece) -> bool:
    a = numbers_of(first)
    b = numbers_of(second)
    return a is b or (a.dtype == b.dtype and bool(array_namespace(a).all(a == b)))


def _joined_system(members: list[BuiltSample]) -> tuple[System, OutputLoads]:
    """Make one batch of the members' forms, loads and output loads."""
    first = members[0]
    joined: dict[tuple[int, ...], Load] = {}

    def load(by_sample: list[Load]) -> Load:
        """A load that is an output too stays one object."""
        key = tuple(map(id, by_sample))
        if key not in joined:
            joined[key] = Load(by_sample[0].space, _joined(by_sample))
        return joined[key]

    block_form = copy.copy(first.system.block_form)
    block_form.forms = {
        place: Form(a.trial, a.test, _joined([x.system.block_form.forms[place] for x in members]))
        for place, a in block_form.forms.items()
    }
    block_form.batch = batch_length(a.batch for a in block_form.forms.values())
    system = copy.copy(first.system)
    system.block_form = block_form
    system.loads = {i: load([x.system.loads[i] for x in members]) for i in system.loads}
    outputs = {
        name: {i: load([x.outputs.loads[name][i] for x in members]) for i in loads}
        for name, loads in first.outputs.loads.items()
    }
    return system, outputs


class GatheredEquations(SourceEquations):
    """The equations of samples with one `batch_key`, each of which has its own boundary values."""

    def __init__(self, members: list[BuiltSample]) -> None:
        system, outputs = _joined_system(members)
        super().__init__(system, outputs, FreeDofs(system.structure), len(members))
        self.member_lifts = [lifts(x.system.structure) for x in members]
        first = self.member_lifts[0]
        self.lifts_differ = not all(
            x.keys() == first.keys() and all(_is_same(c, first[i]) for i, c in x.items())
            for x in self.member_lifts
        )

    @property
    def is_affine(self) -> bool:
        return super().is_affine and not self.lifts_differ

    def features(self) -> list[np.ndarray]:
        """The features; or the samples' order, if only their boundary values differ."""
        return super().features() or [np.arange(self.n_samples)[:, None]]

    def lifts(self, chunk: Chunk) -> tuple[LocalVectors, np.ndarray]:
        backend = self.backend
        members = [self.member_lifts[i] for i in chunk.samples.tolist()]
        zeros = {i: backend.zeros(c.shape) for x in members for i, c in x.items()}
        lifted = {i: backend.joined([x.get(i, zeros[i]) for x in members], axis=2) for i in zeros}
        return lifted, np.ones(len(chunk), bool)


class GatheredProblem(SourceProblem):
    """Samples that were built one by one, as a batch in which sample i is members[i]."""

    def __init__(self, members: list[BuiltSample], demands: Demands, chain: SolverChain) -> None:
        self.members = members
        equations = GatheredEquations(members)
        outputs = members[0].outputs
        super().__init__(equations.system, outputs, equations, demands, chain, len(members))

    def solve_sample(self, sample: int) -> SourceSolution:
        return self.members[sample].solve(self.chain)[0]

    def measured(self, sample: int, solution: SourceSolution) -> SourceSolutions:
        return self.members[sample].measured(solution)
