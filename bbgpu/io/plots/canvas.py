"""What all pictures share: names, frames, small triangles and light."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.collections import PolyCollection

Canvas: TypeAlias = Any  # flat or three-dimensional axes, whose methods differ
PARTS: dict[str, Callable] = {"real": np.real, "imag": np.imag, "abs": np.abs}
DRAWN_TRIANGLES = 20_000
AMBIENT = 0.62  # the brightness of a surface that faces away from the light


def literal(name: object) -> str:
    """A name as a label: not mathematics, and not hidden for starting with an underscore."""
    return " " * str(name).startswith("_") + str(name).replace("$", r"\$")


def part_of(label: str, part: str) -> str:
    return {"real": f"Re {label}", "imag": f"Im {label}", "abs": f"|{label}|"}[part]


def frame(ax: Canvas, mesh: Mesh) -> None:
    low = mesh.points.min(axis=0)
    high = mesh.points.max(axis=0)
    margin = 0.03 * (high - low).max() * (mesh.curved or mesh.dimension == 3)
    for axis, start, stop in zip("xyz", low - margin, high + margin, strict=False):
        ax.set(**{f"{axis}lim": (start, stop), f"{axis}label": axis})
    ax.set_aspect("equal")
    if mesh.dimension == 3:
        ax.locator_params(nbins=3)


def lattice(mesh: Mesh, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and their small triangles, as many as a picture can use."""
    most = wanted if mesh.dimension == 2 else 40
    n = int(np.clip(np.sqrt(DRAWN_TRIANGLES / mesh.n_triangles), 1, most))
    unit = np.eye(3, dtype=int)
    upright = bernstein.indices(n - 1)[:, None] + unit
    inverted = bernstein.indices(n - 2)[:, None] + 1 - unit if n > 1 else upright[:0]
    return bernstein.indices(n).T / n, bernstein.position(n, np.concatenate([upright, inverted]))


def sides(mesh: Mesh) -> np.ndarray:
    """Points along each edge, as (triangles, 3, points, coordinates)."""
    t = np.linspace(0, 1, 7 if mesh.curved else 2)
    return np.stack([mesh.positions(bernstein.edge_points(edge, t)) for edge in range(3)], axis=1)


def lines(ax: Canvas, mesh: Mesh, edges: np.ndarray, **style: object) -> list:
    by_side = sides(mesh).reshape(3 * mesh.n_triangles, -1, mesh.dimension)
    curves = by_side[mesh.topology.sides[edges, 0]]
    broken = np.pad(curves, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return list(ax.plot(*broken.reshape(-1, mesh.dimension).T, **style))


def eye(ax: Canvas) -> np.ndarray:
    up, around = np.radians([ax.elev, ax.azim])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def _normals(mesh: Mesh, facets: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The normals of small triangles (triangles, q, 3, 3), smoothed except across a sharp edge."""
    own = np.cross(facets[:, :, 1] - facets[:, :, 0], facets[:, :, 2] - facets[:, :, 0])
    if not mesh.curved and mesh.orientable:
        corners = mesh.points[mesh.triangles]
        faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        faces /= np.linalg.norm(faces, axis=1, keepdims=True)
        means = np.zeros((mesh.n_vertices, 3))
        np.add.at(means, mesh.cells, faces[:, None])
        means = (means / np.linalg.norm(means, axis=1, keepdims=True).clip(min=1e-300))[mesh.cells]
        is_gentle = (means * faces[:, None]).sum(axis=2, keepdims=True) > 0.85
        own = centres.T @ np.where(is_gentle, means, faces[:, None])
    return np.asarray(own / np.linalg.norm(own, axis=2, keepdims=True))


def surface(
    ax: Canvas, mesh: Mesh, points: np.ndarray, small: np.ndarray, colours: np.ndarray
) -> "PolyCollection":
    """Draw a surface in small triangles, each of its own colour, lit from above the eye."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    facets = mesh.positions(points)[:, small]
    light = eye(ax) + np.array([-0.3, 0, 0.6])
    normals = _normals(mesh, facets, points[:, small].mean(axis=2))
    slant = abs(normals @ light) / np.linalg.norm(light)
    shaded = colours[..., :3] * (AMBIENT + (1 - AMBIENT) * slant[..., None])
    collection = Poly3DCollection(
        facets.reshape(-1, 3, 3),
        facecolors=shaded.reshape(-1, 3).clip(0, 1),
        antialiased=False,
        linewidths=0,
        rasterized=True,
    )
    ax.add_collection3d(collection)
    ax.computed_zorder = False  # so that lines stay on top
    return collection


def are_visible(ax: Canvas, mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Mark the points that the surface does not hide. Matplotlib cannot hide lines itself."""
    from scipy.spatial import KDTree

    direction = eye(ax)
    screen = np.linalg.svd(direction[None])[2][1:].T
    cover = mesh.positions(lattice(mesh, 1)[0]).reshape(-1, 3)
    spacing = 2 * np.sqrt(mesh.area / len(cover))
    gaps, near = KDTree(cover @ screen).query(points @ screen, k=min(12, len(cover)))
    depths = np.where(gaps < spacing, (cover @ direction)[near], -np.inf).max(axis=1)
    return np.asarray(points @ direction > depths - 4 * spacing)
