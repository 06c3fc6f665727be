"""Periodic and Bloch conditions: two boundaries treated as the two sides of interior edges."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from bbgpu.calculus import piola
from bbgpu.constraints.rows import Rows
from bbgpu.core.batch import Batch, on_host
from bbgpu.core.copies import copied_data
from bbgpu.core.types import Numbers, Selection
from bbgpu.mesh import Mesh, MeshError
from bbgpu.mesh.straightening import Copies, rounding
from bbgpu.mesh.topology import Topology

from .conditions import Condition, require_trace
from .data import SpaceData
from .functionals import normal_derivative, trace_rows

_recordings: ContextVar[tuple[tuple[Topology, list[np.ndarray]], ...]]
_recordings = ContextVar("periodic edges", default=())


@contextmanager
def record_periodic_edges(mesh: Mesh) -> Iterator[list[np.ndarray]]:
    """Collect the pairs of edges (n, 2) that conditions join on a mesh, within the block.

    `adapt` never sees the conditions of the problems that it runs, yet must refine both sides of
    each alike.
    """
    pairs: list[np.ndarray] = []
    token = _recordings.set((*_recordings.get(), (mesh.topology, pairs)))
    try:
        yield pairs
    finally:
        _recordings.reset(token)


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """u on `target` = exp(i phase) u on `source`, with all the space's smoothness.

    Parameters
    ----------
    source, target : selection
        The target must be a translated copy of the source, or in the plane a rotated one.
    phase : float or 1-D array
        An array of phases makes a batch for `eigs` and `sweep`.

    Raises
    ------
    MeshError
        When it is used, if the vertices of the two boundaries do not match.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(3), 4)
    >>> modes = bb.eigs(bb.stiffness(V), bb.mass(V), 1, bb.Periodic("left", "right", 0.5))
    >>> print(f"{modes.values[0]:.6f}")
    0.250000
    """

    source: Selection
    target: Selection
    phase: Numbers | Batch = 0
    has_data = False

    def __post_init__(self) -> None:
        on_host(self.phase)  # which refuses too many, before they are copied
        object.__setattr__(self, "phase", copied_data(self.phase))

    @property
    def phases(self) -> np.ndarray:
        return on_host(self.phase)

    @property
    def batch(self) -> int | None:
        return len(self.phases) if self.phases.ndim else None

    def sample(self, index: int, space: SpaceData) -> Condition:
        return replace(self, phase=self.phases[index]) if self.batch else self

    def places(self) -> list[Selection | None]:
        return [self.source, self.target]

    def copies(self, mesh: Mesh) -> tuple[Copies, ...]:
        source, target, reverse, turn = _match(mesh, self.source, self.target)
        ends = mesh.edges[target]
        return (Copies(mesh.edges[source], np.where(reverse[:, None], ends[:, ::-1], ends), turn),)

    def rows(self, space: SpaceData) -> Rows:
        """The rows that equate traces and normal derivatives on paired edges, up to the phase."""
        require_trace(space, self)
        phase = self.phases
        if phase.ndim or not np.isfinite(phase):
            raise ValueError(
                "the phase must be one finite number here; eigs and sweep take an array"
            )
        factor = np.exp(1j * phase)
        if abs(factor.imag) <= 4e-16 * abs(phase):  # 0 and π keep the problem real
            factor = factor.real
        mesh = space.mesh
        topology = space.mesh.topology
        source, target, reverse, turn = _match(mesh, self.source, self.target)
        if turn != 1 and space.components > 1:
            raise ValueError("Cartesian components cannot be periodic under a rotation")
        here = topology.sides[source, 0]
        there = topology.sides[target, 0]
        flips = np.where(reverse, -1.0, 1.0)
        signs = flips if space.has_vector_trace or not space.layout.rim else flips**2
        if space.mapping == piola.CONTRAVARIANT:
            # What leaves through one side enters through the other, even across a twist.
            senses = [topology.senses(mesh.orientation, sides) for sides in (here, there)]
            signs = -1.0 * senses[0] * senses[1]
        pairs = [(trace_rows(space, here), trace_rows(space, there, reverse), signs)]
        for order in (order for order in space.row_orders() if order):
            own = space.frames(here)
            other = [axis * flips[:, None] for axis in space.frames(there)]
            weights = [space.smooth_components(order, *frame) for frame in (own, other)]
            first = normal_derivative(space, here, own[1], order, weights[0])
            second = normal_derivative(space, there, other[1], order, weights[1], reverse)
            pairs.append((first, second, flips**2))
        parts = []
        for first, second, signs in pairs:
            per_edge = first.shape[0] // len(signs)
            carried = scipy.sparse.diags_array(factor * np.repeat(signs, per_edge)) @ first
            parts.append(Rows(second - carried, edges=np.repeat(target, per_edge)))
        return Rows.join(parts, space.n_broken)


def _match(
    mesh: Mesh, source_name: Selection, target_name: Selection
) -> tuple[np.ndarray, np.ndarray, np.ndarray, complex]:
    """Pair the edges of two boundaries by a rigid motion.

    Returns the source edges, their partners, whether each pair runs in opposite directions, and the
    rotation as a complex factor.
    """
    from scipy.spatial import KDTree

    source = mesh.select_edges(source_name)
    target = mesh.select_edges(target_name)
    names = f"the periodic boundaries {source_name!r} and {target_name!r}"
    if len(source) != len(target) or not len(source):
        raise MeshError(f"{names} do not match: they have {len(source)} and {len(target)} edges")
    if np.isin(source, target).any():
        raise MeshError(f"{names} share edges")
    own, other = (mesh.points[mesh.edges[edges]] for edges in (source, target))
    shortest = np.linalg.norm(own[:, 1] - own[:, 0], axis=1).min()
    tolerance = min(8 * rounding(mesh), 0.01 * shortest) + 1e-14 * abs(mesh.points).max()
    own = own - own.mean(axis=(0, 1))
    other = other - other.mean(axis=(0, 1))
    motion = np.eye(mesh.dimension)
    turn = 1
    if mesh.dimension == 2:
        # The rotation must take the source's counterclockwise direction against the target's.
        topology = mesh.topology
        start, end = (
            topology.senses(mesh.orientation, topology.sides[edges, 0])
            @ (x[:, 1] - x[:, 0])
            @ [1, 1j]
            for edges, x in ((source, own), (target, other))
        )
        if min(abs(start), abs(end)) > tolerance and abs(start + end) > tolerance:
            turn = -end / start / abs(end / start)
            motion = np.array([[turn.real, turn.imag], [-turn.imag, turn.real]])
    moved = own @ motion
    partner = KDTree(other.mean(axis=1)).query(moved.mean(axis=1))[1]
    straight, crossed = (abs(moved - other[partner, ::step]).max(axis=(1, 2)) for step in (1, -1))
    if np.minimum(straight, crossed).max() > tolerance:
        raise MeshError(
            f"{names} do not match: no rigid motion takes one's vertices to the other's"
        )
    for topology, pairs in _recordings.get():
        if topology is mesh.topology:
            pairs.append(np.column_stack([source, target[partner]]))
    return source, target[partner], crossed < straight, turn
