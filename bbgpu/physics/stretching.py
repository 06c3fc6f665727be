"""Absorbing layers and bends, as a stretching of coordinates that a medium then stands for."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bbgpu.mesh import Mesh, MeshBatch, MeshError
from bbgpu_backends import Array

from .lowrank import combinations, spanning_rows

Layers = float | Mapping[str, float]  # one thickness, or one for each of some sides
SIDES = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}
# What the stretch gains up to the wall. Its angle stays below 45°, so that no mode of the layer has
# a larger index than its material.
STRENGTH = 4 + 5j


def bounding_boxes(mesh: Mesh) -> np.ndarray:
    """The boxes (meshes, low or high, axis).

    A mesh that is not finite has the first valid one's.
    """
    if not isinstance(mesh, MeshBatch):
        return np.array([[mesh.points.min(axis=0), mesh.points.max(axis=0)]])
    pieces = mesh.own_points().pieces()
    boxes = np.vstack([np.stack([x.min(axis=1), x.max(axis=1)], axis=1)[..., :2] for x in pieces])
    return np.where(np.isfinite(boxes), boxes, bounding_boxes(mesh.first))


def has_fixed_walls(mesh: Mesh, pml: Layers | None) -> bool:
    """Whether the layers lie in the same place in all meshes of a batch."""
    stretching = Stretching.of(mesh, pml)
    boxes = bounding_boxes(mesh)
    moves = np.ptp(boxes, axis=0) > 1e-13 * (stretching.high - stretching.low)
    return not any(moves[int(SIDES[x][1] > 0), SIDES[x][0]] for x in stretching.layers)


@dataclass(frozen=True)
class Stretching:
    """The bounding box, the PMLs inside it, and the complex stretch of coordinates that they make.

    In a batch, the sides behind a PML must not move.
    """

    low: np.ndarray
    high: np.ndarray
    layers: dict[str, float]
    strength: complex = STRENGTH

    @staticmethod
    def of(mesh: Mesh, pml: Layers | None) -> "Stretching":
        """Check the user's `pml`, and place its layers in a mesh's bounding box."""
        if mesh.dimension != 2:
            raise MeshError("waveguides, devices and crystals need a planar mesh")
        boxes = bounding_boxes(mesh)
        low = boxes[:, 0].min(axis=0)
        high = boxes[:, 1].max(axis=0)
        given = pml if isinstance(pml, Mapping) else dict.fromkeys(SIDES, pml)
        layers = {} if pml is None else dict(given)
        room = high - low
        for side, thickness in layers.items():
            if side not in SIDES:
                raise ValueError(f"unknown PML side {side!r}; the sides are {list(SIDES)}")
            if thickness is None or np.ndim(thickness) or not 0 < thickness < room[SIDES[side][0]]:
                raise ValueError(
                    f"the PML's thickness must be positive and leave room in the mesh, not "
                    f"{thickness}"
                )
            room[SIDES[side][0]] -= thickness
        return Stretching(low, high, {side: float(x or 0) for side, x in layers.items()})

    def _depths(self, x: Array, axis: int) -> list[tuple[Array, float]]:
        """For each layer across an axis: the depth, from 0 to 1 at the wall, and its signed
        thickness.
        """
        depths = []
        for side, thickness in self.layers.items():
            own, outward = SIDES[side]
            if own == axis:
                wall = float((self.high if outward > 0 else self.low)[axis])
                depth = 1 + (x - wall) * (outward / thickness)
                depths.append(((depth + abs(depth)) / 2, outward * thickness))
        return depths

    def stretch(self, x: Array, axis: int) -> Array | int:
        return sum((self.strength * depth**2 for depth, _ in self._depths(x, axis)), 1)

    def absorbs(self, x: Array, y: Array) -> Array:
        """Whether points lie in a layer."""
        depths = self._depths(x, 0) + self._depths(y, 1)
        return sum((depth for depth, _ in depths), 0 * x) > 1e-9

    def arc(self, x: Array, curvature: float) -> Array | int:
        """The length of an arc, over that at x = 0. Inside a layer x is complex."""
        if not curvature:
            return 1
        depths = self._depths(x, 0)
        return 1 + curvature * sum((self.strength * t / 3 * depth**3 for depth, t in depths), x)

    def bends(self, curvatures: np.ndarray, power: int) -> list[tuple[float, np.ndarray]]:
        """A few curvatures, and the weights by which their arc ** power give that of all."""
        distinct, which = np.unique(curvatures, return_inverse=True)
        if len(distinct) == 1:
            return [(float(distinct[0]), np.ones(len(curvatures)))]
        share = (1 - np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
        x = self.low[0] + (self.high[0] - self.low[0]) * share
        rows = np.array([(self.arc(x, c) + 0.0 * x) ** power for c in distinct.tolist()])
        rows = np.hstack([rows.real, rows.imag])
        chosen = spanning_rows(rows)
        weights = combinations(rows[chosen], rows)[which]
        return list(zip(distinct[chosen].tolist(), weights.T, strict=True))

    @property
    def least_share(self) -> float:
        """About half the share of |E|² that a standing wave between the walls has in the layers."""
        extent = self.high - self.low
        depths = [t / extent[SIDES[side][0]] for side, t in self.layers.items()]
        return min(0.25, 8 * min(depths, default=1) ** 3)
