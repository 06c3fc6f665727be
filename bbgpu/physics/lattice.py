"""A crystal's lattice: the sides of its cell that it joins, and paths through its zone."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh, MeshError
from bbgpu.mesh.straightening import rounding
from bbgpu_backends import to_numpy

NEIGHBOURS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])  # in lattice vectors
RECTANGULAR = {"X": (0.5, 0), "Y": (0, 0.5), "M": (0.5, 0.5), "S": (0.5, 0.5)}


class JoinedSides(NamedTuple):
    """Two sides of the cell that a lattice vector joins."""

    source: np.ndarray  # edges
    target: np.ndarray
    step: np.ndarray  # from one to the other, in lattice vectors


def checked_lattice(lattice: Numbers) -> np.ndarray:
    vectors = to_numpy(lattice)
    is_valid = (
        vectors.shape == (2, 2) and vectors.dtype.kind in "iuf" and np.isfinite(vectors).all()
    )
    if not is_valid or np.linalg.cond(vectors) > 1e8:
        raise ValueError(f"lattice must be two vectors (x, y) that span the plane, not {lattice!r}")
    return vectors.astype(float)


def joined_sides(mesh: Mesh, lattice: np.ndarray) -> list[JoinedSides]:
    """Pair the boundary edges that the lattice joins.

    Raises if the mesh is not one of its cells.
    """
    from scipy.spatial import KDTree

    edges = mesh.select_edges()
    ends = mesh.points[mesh.edges[edges]]
    middles = ends.mean(axis=1)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    slack = min(8 * rounding(mesh), 0.01 * lengths.min()) + 1e-14 * abs(mesh.points).max()
    tree = KDTree(middles)
    found = []
    is_free = np.ones(len(edges), bool)
    for step in NEIGHBOURS:
        gaps, partners = tree.query(middles + step @ lattice)
        match = gaps <= slack
        if match.any():
            found.append(JoinedSides(edges[match], edges[partners[match]], step))
            is_free[match] = is_free[partners[match]] = False
    shifts = np.vstack([NEIGHBOURS, -NEIGHBOURS]) @ lattice
    images = (middles[is_free, None] + shifts).reshape(-1, 2)
    # Only the edges of a hole have no neighbouring cell beside them.
    if len(found) < 2 or (len(images) and (mesh.locate(images, 1e-3)[0] >= 0).any()):
        raise MeshError(
            f"the mesh is not one cell of the lattice {lattice.tolist()}, with matching vertices "
            f"on opposite sides"
        )
    return found


def _letters(lattice: np.ndarray) -> dict[str, tuple[float, float]]:
    lengths = np.linalg.norm(lattice, axis=1)
    cosine = lattice[0] @ lattice[1] / lengths.prod()
    if abs(cosine) < 1e-3:
        return RECTANGULAR
    if abs(abs(cosine) - 0.5) < 1e-3 and abs(lengths[0] / lengths[1] - 1) < 1e-3:
        return {"M": (0.5, 0), "K": (2 / 3 if cosine > 0 else 1 / 3, 1 / 3)}
    return {}


def path_through(
    path: str | Numbers, lattice: np.ndarray, points: int
) -> tuple[np.ndarray, dict[int, str]]:
    """Lay out a path as fractions of the reciprocal vectors, and name some of these rows."""
    known = {"Γ": (0.0, 0.0)} | _letters(lattice)
    if not isinstance(path, str):
        rows = np.atleast_2d(to_numpy(path))
        if (
            rows.shape[1:] != (2,)
            or not len(rows)
            or rows.dtype.kind not in "iuf"
            or not np.isfinite(rows).all()
        ):
            raise ValueError("path must be letters, or rows of two fractions of reciprocal vectors")
        is_at = {
            name: abs(rows - place).max(axis=1) < 1e-9 for name, place in reversed(known.items())
        }
        names = {int(i): name for name, mask in is_at.items() for i in np.flatnonzero(mask)}
        return rows * 1.0, dict(sorted(names.items()))
    letters = [x for x in path.upper().replace("G", "Γ") if x not in " -,"]
    if not letters or set(letters) - set(known):
        raise ValueError(
            f"the path {path!r} has a letter that this lattice has not; it has G and "
            f"{list(known)[1:]}. Other points can be given as rows of fractions"
        )
    corners = np.array([known[x] for x in letters], float)
    lengths = np.linalg.norm(np.diff(corners, axis=0) @ np.linalg.inv(lattice).T, axis=1)
    counts = np.diff(np.rint(np.append(0, lengths.cumsum()) * (points - 1) / (lengths.sum() or 1)))
    counts = counts.clip(min=1).astype(int)
    legs = [
        np.linspace(*ends, n, endpoint=False)
        for ends, n in zip(pairwise(corners), counts, strict=True)
    ]
    names = dict(zip([0, *counts.cumsum().tolist()], letters, strict=True))
    return np.vstack([*legs, corners[-1:]]), names
