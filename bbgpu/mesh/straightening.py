"""Undo the rounding of coordinates, for smooth spaces.

Their conditions depend on which edges are exactly collinear. A straight side that rounding has bent
is a row of corners, at each of which a support also holds the slope. So their rows are built on the
nearest points for which such lines are straight again.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu_backends import Sparse

from .mesh import Mesh

EPSILON = np.finfo(float).eps
# How far rounding may have moved a point, as a share of the mesh's size: if the coordinates do not
# show it, as after a change of units, and at the most.
ASSUMED = 1e-6
COARSEST = 1e-4
# Rounding is never blamed for a turn above the first, and one above the second is a true corner.
LARGEST_KINK = np.radians(0.2)
SMALLEST_CORNER = np.radians(0.45)
NEWTON_STEPS = 12


class Straightened(NamedTuple):
    """The points after straightening, how far they moved, and the kinks that stay ambiguous."""

    points: np.ndarray
    shift: float  # the largest, as a share of the edge beside it
    doubtful: np.ndarray  # (n, 2): pairs of edges that turn by too little to be a sure corner
    nearly_singular: int  # interior vertices where two lines almost cross


class Copies(NamedTuple):
    """Edges, as vertex pairs, of which the targets should be the sources times `turn`."""

    sources: np.ndarray
    targets: np.ndarray
    turn: complex


def rounding(mesh: Mesh) -> float:
    """How far a point may be from where it was meant to be."""
    return max(_last_place(mesh), ASSUMED * _size(mesh))


def _size(mesh: Mesh) -> float:
    return float(np.ptp(mesh.points, axis=0).max())


def _last_place(mesh: Mesh) -> float:
    """Half a unit in the last place if all coordinates are float32 or short decimals, else zero."""

    def compute() -> float:
        x = abs(mesh.points[mesh.points != 0])
        with np.errstate(over="ignore"):
            found = [x.max() * 2.0**-24 * bool((x.astype(np.float32) == x).all())]
        leading = np.floor(np.log10(x))
        for exponents in leading, leading.max():  # significant digits, and decimals
            for digits in range(13):
                units = x / 10.0 ** (exponents - digits)
                if (abs(units - units.round()) <= 8 * EPSILON * units).all():
                    found.append(10.0 ** (leading.max() - digits) / 2)
                    break
        # Fewer digits than the coarsest are those of a grid, which was not rounded at all.
        return max(place for place in [0.0, *found] if place <= COARSEST * _size(mesh))

    return mesh.cached("last place", compute)


def _lines(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of spokes that may be meant as one line through their vertex; and which are interior.

    These are the pairs along the boundary or a named line, and those at a vertex where all spokes
    pair up, as at a singular one.
    """
    topology = mesh.topology
    z = mesh.points @ [1, 1j]
    directions = (z[mesh.edges[:, ::-1]] - z[mesh.edges]).ravel()
    is_named = np.arange(mesh.n_edges) >= topology.n_interior_edges
    for part in mesh.boundaries.values():
        is_named[topology.find_edges(part)] = True
    pairs = []
    crossing = []
    for group in topology.vertex_groups:
        spokes = group.spokes
        turns = abs(np.angle(-directions[spokes][:, :, None] / directions[spokes][:, None]))
        partners = np.take_along_axis(spokes, turns.argmin(axis=2), axis=1)
        near = turns.min(axis=2) < SMALLEST_CORNER
        named = is_named[spokes // 2] & is_named[partners // 2]
        kept = near & (spokes < partners) & (named | near.all(axis=1, keepdims=True))
        pairs.append(np.stack([spokes[kept], partners[kept]], axis=1))
        crossing.append(~named[kept])
    return np.concatenate(pairs), np.concatenate(crossing)


def straightened(mesh: Mesh, copies: tuple[Copies, ...] = ()) -> Straightened:
    """Move the points as little as possible to make rounded lines straight and periodic copies
    exact.
    """
    z = mesh.points @ [1, 1j]
    ends = mesh.edges.ravel()
    pairs, crossing = mesh.cached("lines", lambda: _lines(mesh))
    triples = np.column_stack([ends[pairs[:, 0]], ends[pairs ^ 1]])
    arms = z[triples[:, 1:]] - z[triples[:, :1]]
    turns = abs(np.angle(-arms[:, 0] / arms[:, 1]))
    leverage = (1 / abs(arms)).sum(axis=1)
    roundoff = 4 * EPSILON * abs(z).max()
    is_bent = turns > roundoff * leverage
    meant = turns <= np.minimum(LARGEST_KINK, 3 * rounding(mesh) * leverage)
    if not (_last_place(mesh) or (is_bent & meant & ~crossing).any()):
        meant &= ~(crossing & is_bent)  # nothing suggests rounding, so the vertices are as given
    periodicity = _periodicity_rows(copies, len(z))
    moved = z
    if (is_bent & meant).any() or abs(periodicity @ z).max(initial=0) > roundoff:
        nearest = _nearest(z, triples[meant], periodicity, roundoff)
        if nearest is None or abs(nearest - z).max() > 10 * rounding(mesh):  # a gentle curve
            meant = ~is_bent
        else:
            moved = nearest
    lengths = abs(np.diff(z[mesh.edges]))
    bent_crossings = np.bincount(triples[crossing & is_bent & ~meant, 0], minlength=len(z)) > 0
    bent_crossings[triples[crossing & (turns > SMALLEST_CORNER / 10), 0]] = False
    return Straightened(
        mesh.points if moved is z else np.column_stack([moved.real, moved.imag]),
        float((abs(moved - z)[mesh.edges] / lengths).max()),
        pairs[is_bent & ~meant & ~crossing] // 2,
        int(bent_crossings.sum()),
    )


def _periodicity_rows(copies: tuple[Copies, ...], n: int) -> Sparse:
    """Rows that vanish on the points x + iy when every copy is exact."""
    parts = [scipy.sparse.csr_array((0, n))]
    for sources, targets, turn in copies:
        parts.append(_rows(np.array([turn, -turn, -1, 1]), np.hstack([sources, targets]), n))
    return scipy.sparse.vstack(parts, format="csr")


def _rows(values: np.ndarray, columns: np.ndarray, n: int) -> Sparse:
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    entries = np.broadcast_to(values, columns.shape).ravel(), (rows, columns.ravel())
    return scipy.sparse.csr_array(entries, shape=(len(columns), n))


def _nearest(
    z: np.ndarray, triples: np.ndarray, periodicity: Sparse, roundoff: float
) -> np.ndarray | None:
    """Solve for the nearest straight points by Gauss-Newton steps of least norm, or return None.

    Every equation is the imaginary part of a complex row.
    """
    for _ in range(NEWTON_STEPS):
        a, b = (z[triples[:, 1:]] - z[triples[:, :1]]).T
        weights = np.column_stack([b - a, -b, a]).conj() / abs(b - a)[:, None]
        rows = scipy.sparse.vstack([_rows(weights, triples, len(z)), periodicity, periodicity * 1j])
        gaps = np.concatenate(
            [(a.conj() * b).imag / abs(b - a), (periodicity @ z).imag, (periodicity @ z).real]
        )
        if abs(gaps).max() <= roundoff / 2:
            return z
        normal = (rows @ rows.conj().T).real + 1e-13 * scipy.sparse.eye_array(len(gaps))
        z = z - 1j * (rows.conj().T @ scipy.sparse.linalg.splu(normal.tocsc()).solve(gaps))
    return None
