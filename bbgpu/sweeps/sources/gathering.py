"""Problems that were built one by one, as one batch if they share their coordinates."""

import copy
import hashlib
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from bbgpu.constraints.null_space import NullSpace
from bbgpu.core.batch import Chunk
from bbgpu.forms import Form, Load
from bbgpu.forms.algebra import AffineSum, Weight
from bbgpu.forms.terms import Term
from bbgpu.forms.varying import Listed, Piece, Varying, numbers_of
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Report
from bbgpu.systems.dofs import lifts
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import Fields, System

from ..outputs import Outputs
from .samples import Samples, presented


class Built(NamedTuple):
    sample: int
    system: System
    outputs: Outputs
    digest: np.ndarray

    def sums(self) -> list[AffineSum]:
        loads = [load for x in self.outputs.loads.values() for load in x.values()]
        return [*self.system.block_form.forms.values(), *self.system.loads.values(), *loads]

    def kind(self) -> Hashable | None:
        """Equal for those that can be one batch. None for what must go alone."""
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
    """A term that all samples share stays one, with an array of weights."""
    terms: list[tuple[Weight, Piece | Varying[Piece]]] = []
    for alike in zip(*(one.fixed_terms() for one in sums), strict=True):
        weights = np.array([w for w, _ in alike]) * 1.0
        pieces = [x for _, x in alike]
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


class Gathered(Samples):
    """Sample i is members[i]."""

    def __init__(self, members: list[Built], rtol: float, room: int) -> None:
        self.members = members
        first = members[0]
        joined: dict[tuple[int, ...], Load] = {}

        def load(alike: list[Load]) -> Load:
            """A load that is an output too stays one object."""
            key = tuple(map(id, alike))
            if key not in joined:
                joined[key] = Load(alike[0].space, _joined(alike))
            return joined[key]

        system = copy.copy(first.system)
        outputs = copy.copy(first.outputs)
        system.block_form = copy.copy(system.block_form)
        system.block_form.forms = {
            place: Form(
                a.trial, a.test, _joined([x.system.block_form.forms[place] for x in members])
            )
            for place, a in system.block_form.forms.items()
        }
        system.block_form.batch = (
            max(a.batch or 0 for a in system.block_form.forms.values()) or None
        )
        system.loads = {i: load([x.system.loads[i] for x in members]) for i in system.loads}
        outputs.loads = {
            name: {i: load([x.outputs.loads[name][i] for x in members]) for i in loads}
            for name, loads in outputs.loads.items()
        }
        super().__init__(system, outputs, len(members), rtol, room)
        self.own_lifts = [lifts(x.system.structure) for x in members]
        self.lifts_differ = not all(
            x.keys() == self.own_lifts[0].keys()
            and all(_is_same(c, self.own_lifts[0][i]) for i, c in x.items())
            for x in self.own_lifts
        )

    @property
    def is_affine(self) -> bool:
        return super().is_affine and not self.lifts_differ

    def features(self) -> list[np.ndarray]:
        """Their order says something, if only their boundary values differ."""
        return super().features() or [np.arange(self.n_samples)[:, None]]

    def lifts(self, chunk: Chunk) -> tuple[LocalVectors, np.ndarray]:
        backend = self.backend
        own = [self.own_lifts[i] for i in chunk.samples.tolist()]
        zeros = {i: backend.zeros(c.shape) for x in own for i, c in x.items()}
        lifted = {i: backend.joined([x.get(i, zeros[i]) for x in own], axis=2) for i in zeros}
        return lifted, np.ones(len(chunk), bool)

    def outputs_of(self, sample: int) -> Outputs:
        return self.members[sample].outputs

    def fields(self, sample: int, local: LocalVectors, report: Report) -> Fields:
        system = self.members[sample].system
        return presented(system, system.structure, 0, local, report)
