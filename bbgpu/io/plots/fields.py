"""Pictures of fields: colours, the outlines of regions, and arrows."""

from collections.abc import Callable

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.evaluation import OnMesh
from bbgpu.mesh import Mesh
from bbgpu_backends import to_numpy

from .canvas import PARTS, Canvas, are_visible, lattice, lines, part_of, surface

ARROWS = 220
SHORTEST = 0.15  # of an arrow, beside the longest


def draw_field(ax: Canvas, u: OnMesh, part: str | None, label: str) -> None:
    """Draw a field or its modulus in colour, with a colour bar, and arrows for a vector."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    mesh = u.mesh
    barycentric, small = lattice(mesh, 3 * u.degree + 2)
    values = to_numpy(u.sample(barycentric))
    if u.shape:
        values = np.linalg.norm(values.reshape(-1, *values.shape[-2:]), axis=0)
        label = f"|{label}|"
    else:
        label = part_of(label, part or "real") if part or np.iscomplexobj(values) else label
        values = PARTS[part or "real"](values)
    low = values.min()
    high = values.max()
    is_signed = min(-low, high) > 0.05 * max(-low, high)
    colours = colormaps["RdBu_r" if is_signed else "viridis"]
    norm = Normalize(min(low, -high), max(high, -low)) if is_signed else Normalize(low, high)
    if mesh.dimension == 2:
        points = mesh.positions(barycentric)
        triangles = small + points.shape[1] * np.arange(mesh.n_triangles)[:, None, None]
        arrays = *points.reshape(-1, 2).T, triangles.reshape(-1, 3), values.ravel()
        image = ax.tripcolor(*arrays, shading="gouraud", rasterized=True)
        style = {"color": "0.25" if is_signed else "white", "linewidth": 0.6}
        lines(ax, mesh, _interfaces(mesh), **style)
    else:
        image = surface(ax, mesh, barycentric, small, colours(norm(values[:, small].mean(axis=2))))
    image.set(cmap=colours, norm=norm)
    if mesh.dimension == 2:  # beside the picture, and as high, whatever its shape
        ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=label)
    else:
        ax.figure.colorbar(image, ax=ax, shrink=0.6, pad=0.14, label=label)
    if u.shape == (mesh.dimension,):
        _arrows(ax, u, np.imag if part == "imag" else np.real)


def _interfaces(mesh: Mesh) -> np.ndarray:
    """The edges between regions."""
    is_between = np.zeros(mesh.n_edges, bool)
    first, second = mesh.topology.neighbours.T
    for triangles in list(mesh.regions.values())[:100]:
        is_inside = np.bincount(triangles, minlength=mesh.n_triangles) > 0
        is_between |= is_inside[first] != is_inside[second]
    return np.flatnonzero(is_between)


def _arrows(ax: Canvas, u: OnMesh, part: Callable) -> None:
    """Draw a vector field's arrows, white with a black edge, which shows on every colour."""
    from matplotlib.patheffects import withStroke

    mesh = u.mesh
    if mesh.dimension == 2:
        low, high = np.sort([ax.get_xlim(), ax.get_ylim()], axis=1).T
        spacing = np.sqrt(min(mesh.area, np.prod(high - low)) / ARROWS)
        grid = [np.arange(a + spacing / 2, b, spacing) for a, b in zip(low, high, strict=True)]
        places = np.reshape(np.meshgrid(*grid), (2, -1))
        places = places[:, mesh.locate(places.T)[0] >= 0]
        vectors = part(to_numpy(u(*places)))
    else:
        spacing = np.sqrt(mesh.area / ARROWS)
        centre = bernstein.nodes(0)
        places = mesh.positions(centre)[:, 0]
        chosen = np.unique(np.floor(places / spacing), axis=0, return_index=True)[1]
        chosen = chosen[are_visible(ax, mesh, places[chosen])]
        places = places[chosen].T
        vectors = part(to_numpy(u.sample(centre)))[:, chosen, 0]
    lengths = np.linalg.norm(vectors, axis=0)
    is_shown = lengths > SHORTEST * lengths.max(initial=0)
    if not is_shown.any():
        return
    arrays = *places[:, is_shown], *vectors[:, is_shown] * (0.9 * spacing / lengths.max())
    if mesh.dimension == 2:
        scaling = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid"}
        ax.quiver(
            *arrays,
            color="white",
            edgecolor="black",
            linewidth=0.35,
            units="inches",
            width=0.022,
            headwidth=3,
            headlength=3,
            headaxislength=2.7,
            zorder=3,
            **scaling,
        )
    else:
        edge = [withStroke(linewidth=1.8, foreground="black")]
        ax.quiver(*arrays, color="white", linewidth=0.8, zorder=5, path_effects=edge)
