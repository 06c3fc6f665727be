"""Simple supports on a polygon that stands for a curve, where a smooth space locks.

At each corner such a support also holds both slopes. So as the polygon gets finer, the plate tends
to another one than the round plate: this is Babuška's paradox.
"""

import numpy as np

from bbgpu.mesh import Mesh
from bbgpu.mesh.straightening import SMALLEST_CORNER
from bbgpu.mesh.topology import components
from bbgpu_backends import warn

GENTLE = np.radians(31)  # so that a polygon of twelve sides counts as round, and an octagon not
MANY = 3  # gentle turns with no true corner between them


def warn_of_polygonal_support(mesh: Mesh, points: np.ndarray, edges: np.ndarray) -> None:
    """Warn if simply supported edges turn a little at many vertices in a row."""
    ends = mesh.edges[edges].ravel()
    spokes = np.argsort(ends, kind="stable")
    spokes = spokes[np.bincount(ends)[ends[spokes]] == 2].reshape(-1, 2)
    z = points @ [1, 1j]
    arms = z[ends[spokes ^ 1]] - z[ends[spokes]]
    turns = abs(np.angle(-arms[:, 0] / arms[:, 1]))
    is_gentle = turns < GENTLE
    kinks = spokes[is_gentle & (turns > SMALLEST_CORNER), 0]
    if len(kinks) < MANY:
        return
    arc = components(len(edges), *(spokes[is_gentle] // 2).T)[1][kinks // 2]
    counts = np.bincount(arc)
    if counts.max() >= MANY:
        place = mesh.points[ends[kinks[arc == counts.argmax()][0]]].round(6).tolist()
        warn(
            f"a simple support turns a little at {counts.max()} vertices in a row, such as "
            f"{place}. Each is a corner that holds the slope too, so the polygon acts as if "
            f"clamped. If a curved edge is meant, hold only its vertices, by "
            f"V.constrained(V.point_values(x, y)) in place of Dirichlet"
        )
