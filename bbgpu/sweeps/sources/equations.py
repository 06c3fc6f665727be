"""The equations of a batch of source problems, formed a chunk at a time on shared unknowns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.core.caching import Cached
from bbgpu.forms import Form, Load
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Constraints, Report, SpaceData
from bbgpu.systems.bloch import Bloch
from bbgpu.systems.chunks import BoundaryValues, ReducedLoads, valid_meshes
from bbgpu.systems.dofs import FreeDofs, lifts
from bbgpu.systems.factorization import make_report
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import LocalVectors, apply_parts
from bbgpu.systems.system import System
from bbgpu_backends import Array, Origin, SolverChain, to_numpy

from ..reduced.selection import features
from .solutions import checksums

OutputLoads = dict[str, dict[int, Load]]  # by name, and then by field


class ChunkSystem(NamedTuple):
    """The equations A x = b of a chunk, whose coefficients are Z x + lifted."""

    chunk: Chunk
    operator: Operator
    rhs: Array
    lifted: LocalVectors
    is_valid: np.ndarray  # marks the samples whose mesh and conditions are in order

    def coefficients(self, x: Array) -> LocalVectors:
        local = self.operator.dofs.expand(x)
        return {i: c + self.lifted[i] if i in self.lifted else c for i, c in local.items()}

    def checksums(self, x: Array) -> np.ndarray:
        """The checksums of the solutions, without the multipliers of long rows."""
        return checksums(self.operator.backend, x[: self.operator.dofs.offsets[-1], :])


def _are_bordered(space: SpaceData, constraints: Constraints) -> bool:
    """Whether a space's long rows are just those that differ from mesh to mesh."""
    n = len(space.row_loads)
    are_last = bool(constraints.is_long[len(constraints.is_long) - n :].all())
    return len(constraints.border()[0]) == n and are_last


def shared_dofs(system: System, n_samples: int) -> FreeDofs | Bloch | None:
    """Find degrees of freedom that serve all samples, perhaps with Bloch phases, or None."""
    varying_data = [
        (space, bc)
        for space, bc in zip(system.spaces, system.conditions, strict=True)
        if system.data_varies and BoundaryValues.are_needed(bc)
    ]
    if not (Direct().supports(system) and all(BoundaryValues.can_lift(*x) for x in varying_data)):
        return None
    has_row_loads = any(V.row_loads for V in system.spaces)
    if has_row_loads and (
        system.rows_vary or not all(map(_are_bordered, system.spaces, system.structure))
    ):
        return None
    if not system.rows_vary:
        return FreeDofs.of(system.structure)
    if varying_data or not all(V.is_numbered for V in system.spaces):
        return None
    bloch = Bloch(system.spaces, system.conditions, n_samples)
    return bloch if bloch.dofs else None


class SourceEquations(Cached):
    """Forms the matrices, right-hand sides and output functionals of any chunk of a batch."""

    def __init__(
        self, system: System, outputs: OutputLoads, shared: FreeDofs | Bloch, n_samples: int
    ) -> None:
        self.system = system
        self.outputs = outputs
        self.backend = system.backend
        self.n_samples = n_samples
        self.bloch = shared if isinstance(shared, Bloch) else None
        dofs = shared.dofs if isinstance(shared, Bloch) else shared
        assert dofs is not None
        self.dofs = dofs
        self.loads = ReducedLoads(system.loads, dofs)
        self.functionals = {name: ReducedLoads(loads, dofs) for name, loads in outputs.items()}
        self.boundary_values = {
            i: BoundaryValues(system.spaces[i], bc, system.structure[i])
            for i, bc in enumerate(system.conditions)
            if system.data_varies and BoundaryValues.are_needed(bc)
        }

    @property
    def is_affine(self) -> bool:
        """Whether the samples differ only by the weights of their terms."""
        loads = [load for by_field in self.outputs.values() for load in by_field.values()]
        return self.system.is_affine and all(load.is_affine for load in loads)

    @property
    def has_one_matrix(self) -> bool:
        return self.system.block_form.batch is None and self.bloch is None

    def features(self) -> list[np.ndarray]:
        """Arrays with a row for each sample, which tell the samples apart."""
        system = self.system
        sums: list[Form | Load] = [*system.block_form.forms.values(), *system.loads.values()]
        return features(sums, system.conditions)

    def operator(self, chunk: Chunk) -> Operator:
        """Form the matrices of a chunk, or just one if all samples have the same."""
        block_form = self.system.block_form
        dofs = self.bloch.at(chunk) if self.bloch else self._with_own_border(chunk)

        def compute() -> Operator:
            parts = block_form.parts(0 if self.has_one_matrix else chunk)
            return Operator(dofs, parts, block_form.symmetric, repeats=self.n_samples)

        return self.cached("operator", compute) if self.has_one_matrix else compute()

    @property
    def has_own_border(self) -> bool:
        return any(V.row_loads for V in self.system.spaces)

    def _with_own_border(self, chunk: Chunk) -> FreeDofs:
        """The free dofs with each sample's long rows, scaled to the size of the first mesh's."""
        dofs = self.dofs
        if not self.has_own_border:
            return dofs
        backend = self.backend
        xp = backend.xp
        rows = []
        values = []
        for i, (space, constraints) in enumerate(
            zip(self.system.spaces, self.system.structure, strict=True)
        ):
            first = constraints.border()[0]
            for load, size, value in zip(
                space.row_loads, abs(first.matrix).sum(axis=1), first.values, strict=True
            ):
                own = dofs.stacked({i: dofs.expansion(i).restricted(load.conforming(chunk))})
                scale = float(size) / xp.sum(xp.abs(own), axis=0)
                rows.append(own[: dofs.offsets[-1], :] * scale)
                values.append(scale * value.item())
        return dofs.with_border(xp.stack(rows), xp.stack(values))

    def chunk_system(self, chunk: Chunk) -> ChunkSystem:
        """Form the equations of a chunk, with its boundary values moved to the right."""
        operator = self.operator(chunk)
        lifted, is_valid = self.lifts(chunk)
        dofs = operator.dofs
        rhs = self.loads.at(chunk, dofs)
        if lifted:
            rhs = rhs - dofs.restrict(apply_parts(operator.parts, lifted))
        if dofs.n_border:
            rhs = rhs + dofs.border_load(self.system.structure)
        return ChunkSystem(chunk, operator, rhs, lifted, is_valid)

    def lifts(self, chunk: Chunk) -> tuple[LocalVectors, np.ndarray]:
        """Find coefficients that meet the boundary data, and mark the samples that are valid."""
        xp = self.backend.xp
        is_valid = valid_meshes(self.system, chunk)
        lifted = {
            i: xp.broadcast_to(c, (*c.shape[:2], len(chunk)))
            for i, c in lifts(self.system.structure).items()
        }
        for i, boundary_values in self.boundary_values.items():
            lifted[i], is_consistent = boundary_values.at(chunk)
            is_valid &= is_consistent
        return lifted, is_valid

    def functional(self, system: ChunkSystem, name: str) -> tuple[Array, np.ndarray]:
        """Write an output as Σ weights × x + offsets, with a column of weights for each sample."""
        functional = self.functionals[name]
        chunk = system.chunk
        offsets = np.zeros(len(chunk))
        for i in sorted(functional.loads.keys() & system.lifted.keys()):
            local = functional.loads[i].local(chunk)
            if local is not None:
                products = local * system.lifted[i]
                offsets = offsets + to_numpy(self.backend.xp.sum(products, axis=(0, 1)))
        return functional.at(chunk, system.operator.dofs, transposed=True), offsets


def chunk_report(origin: Origin, chain: SolverChain) -> Report:
    """Describe the solutions of a chunk, whose constraint residuals are found later."""
    return replace(make_report(origin, chain), constraint_residual=np.nan)
