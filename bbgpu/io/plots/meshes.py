"""Pictures of meshes, with their named parts."""

import numpy as np

from bbgpu.mesh import Mesh

from .canvas import Canvas, are_visible, lattice, lines, literal, sides, surface

MOST_NAMES = 20


def draw_mesh(ax: Canvas, mesh: Mesh) -> None:
    """Draw the triangles coloured by region, the named boundaries, and a legend."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    colours = np.tile([0.95, 0.95, 0.95, 1.0], (mesh.n_triangles, 1))
    handles = []
    largest_first = sorted(mesh.regions.items(), key=lambda part: -len(part[1]))
    for i, (name, triangles) in enumerate(largest_first):
        colours[triangles] = colour = colormaps["Pastel1"](i % 8)
        handles.append(Patch(facecolor=colour, label=literal(name)))
    curves = sides(mesh)
    width = min(0.5, 12 / mesh.n_triangles**0.5)
    if mesh.dimension == 2:
        outlines = np.concatenate([curves[:, 2], curves[:, 0], curves[:, 1, ::-1]], axis=1)
        ax.add_collection(
            PolyCollection(list(outlines), facecolors=colours, edgecolors="0.35", linewidths=width)
        )
    else:
        surface(ax, mesh, *lattice(mesh, 1), colours[:, None])
        middles = curves.mean(axis=2).reshape(-1, 3)[mesh.topology.sides[:, 0]]
        if mesh.curved:
            middles = curves[:, :, 3].reshape(-1, 3)[mesh.topology.sides[:, 0]]
        lines(
            ax, mesh, np.flatnonzero(are_visible(ax, mesh, middles)), color="0.3", linewidth=width
        )
    for name in mesh.boundaries:
        style = {"linewidth": 2, "label": literal(name), "zorder": 5, "clip_on": False}
        handles += lines(ax, mesh, mesh.select_edges(name), **style)
    if handles:
        ax.legend(
            handles=handles[:MOST_NAMES], loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False
        )
