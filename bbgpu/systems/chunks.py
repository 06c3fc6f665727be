"""Loads and boundary values of a system, for a chunk of its samples at once."""

import numpy as np
import scipy.sparse

from bbgpu.constraints.elimination import CONSISTENT
from bbgpu.core.batch import Chunk
from bbgpu.forms import Load
from bbgpu.forms.algebra import weights_at
from bbgpu.mesh import MeshBatch
from bbgpu.spaces import Constraints, Dirichlet, SpaceData
from bbgpu.spaces.conditions import Condition
from bbgpu_backends import HOST, Array

from .dofs import FreeDofs
from .system import System


class ReducedLoads:
    """Restricts loads to Zᴴ f for a chunk. Terms that only weights change are restricted once."""

    def __init__(self, loads: dict[int, Load], dofs: FreeDofs) -> None:
        self.loads = loads
        self.dofs = dofs
        self.backend = dofs.backend
        fixed = [(i, *term) for i, load in loads.items() for term in load.fixed_terms()]
        self.weights = [weight for _, weight, _ in fixed]
        columns = [dofs.restrict({i: vector[:, :, None]}) for i, _, vector in fixed]
        self.columns = self.backend.joined(columns or [self.backend.zeros((dofs.size, 0))], 1)

    def at(self, chunk: Chunk, dofs: FreeDofs, transposed: bool = False) -> Array:
        """A column for each sample: Zᴴ f, or Zᵀ f. `dofs` may have the chunk's phases."""
        transposed = transposed and not dofs.is_real
        key = tuple((i, id(load)) for i, load in self.loads.items()), transposed
        known = chunk.cached("loads", dict)  # a load is often an output too
        if key not in known:
            known[key] = self._at(chunk, dofs, transposed)
        return known[key]

    def _at(self, chunk: Chunk, dofs: FreeDofs, transposed: bool) -> Array:
        """Add the weighted fixed columns to the restriction of the terms that vary."""
        backend = self.backend
        anew = transposed or bool(dofs.phase_factors)
        vectors = {i: load.local(chunk, anew) for i, load in self.loads.items()}
        local = {
            i: backend.conj(x) if transposed else x for i, x in vectors.items() if x is not None
        }
        rest = dofs.restrict(local) if local else None
        if rest is not None and (anew or not self.weights):
            return backend.conj(rest) if transposed else rest
        weights = np.reshape([weights_at(w, chunk.samples) for w in self.weights], (-1, len(chunk)))
        factors = backend.asarray(weights)
        total = self.columns * factors if len(self.weights) == 1 else self.columns @ factors
        return total if rest is None else total + rest


class BoundaryValues:
    """Lifts of Dirichlet data on a continuous space, where each row fixes one dof."""

    def __init__(
        self, space: SpaceData, conditions: list[Condition], constraints: Constraints
    ) -> None:
        self.space = space
        self.data = [c for c in conditions if isinstance(c, Dirichlet)]
        start = constraints.before_data()
        edges = constraints.data.edges
        self.matrix = start.restricted(constraints.data)[0]
        self.matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(self.matrix.indptr))
        # The last row on each dof decides it, so that the later condition wins.
        fixed, from_end = np.unique(self.matrix.indices[::-1], return_index=True)
        last = len(rows) - 1 - from_end
        self.pick = scipy.sparse.csr_array(
            (1 / self.matrix.data[last], (fixed, rows[last])), shape=self.matrix.shape[::-1]
        )
        self.spread = space.backend.sparse(start.null_space.broken(HOST) @ self.pick)
        sizes = [len(c.without_data().rows(constraints.space)) for c in self.data]
        owners = np.repeat(np.arange(len(sizes)), sizes)
        n_owners = np.bincount(np.unique(np.stack([edges, owners]), axis=1)[0])
        self.must_hold = np.ones(len(edges), bool)
        winners = owners[rows[last]][np.searchsorted(fixed, self.matrix.indices)]
        self.must_hold[rows] = (winners == owners[rows]) | (n_owners[edges[rows]] > 1)

    @staticmethod
    def are_needed(conditions: list[Condition]) -> bool:
        return any(
            c.has_data and (not isinstance(c, Dirichlet) or not c.is_zero) for c in conditions
        )

    @staticmethod
    def can_lift(space: SpaceData, conditions: list[Condition]) -> bool:
        return space.is_numbered and all(
            isinstance(c, Dirichlet) or not c.has_data for c in conditions
        )

    def at(self, chunk: Chunk) -> tuple[Array, np.ndarray]:
        """Compute the lifts (n_triangles, k, samples), and mark the samples whose data is
        consistent.
        """
        space = self.space
        backend = self.space.backend
        if isinstance(space.mesh, MeshBatch):
            space = space.on_mesh(space.mesh.stack(chunk)[0])
        values = np.concatenate([condition.values(space, chunk.samples) for condition in self.data])
        gaps = abs(self.matrix @ (self.pick @ values) - values)[self.must_hold]
        consistent = gaps.max(axis=0, initial=0) <= CONSISTENT * abs(values).max(axis=0, initial=0)
        lifts = backend.apply(self.spread, backend.asarray(values))
        return backend.xp.reshape(lifts, (space.mesh.n_triangles, -1, len(chunk))), consistent


def valid_meshes(system: System, chunk: Chunk) -> np.ndarray:
    """Mark the samples whose mesh is valid, and fits the periodic conditions."""
    ok = np.ones(len(chunk), bool)
    if isinstance(system.mesh, MeshBatch):
        ok &= system.mesh.stack(chunk)[1]
        for constraints in system.structure:
            ok &= _copies_hold(system.mesh, chunk, constraints)
    return ok


def _copies_hold(mesh: MeshBatch, chunk: Chunk, constraints: Constraints) -> np.ndarray:
    """The samples in which periodic sides match as they do in the first."""
    hold = np.ones(len(chunk), bool)
    for sources, targets, turn in constraints.cached("copies", constraints.copies):
        points = mesh.shapes.read(mesh.indices(chunk))
        here, there = (points[:, ends[:, 1]] - points[:, ends[:, 0]] for ends in (sources, targets))
        if turn != 1:
            here = here @ np.array([[turn.real, turn.imag], [-turn.imag, turn.real]])
        gaps, lengths = (np.linalg.norm(x, axis=2) for x in (here - there, here))
        hold &= (gaps <= 1e-6 * lengths).all(axis=1)
    return hold
