"""The part of the plane of n² in which a mode may yet hide, as rectangles.

Each shift of the eigensolver clears a disc around itself. The search is over when all that is left
ranks below the modes that were found.
"""

from typing import NamedTuple

import numpy as np

# A cell is subdivided until it is below these shares of a disc's radius, or of its distance from
# the disc.
FINEST = 1 / 10
COARSEST = 1 / 3
# The cells that are compared for the next shift.
MOST_CANDIDATES = 60


class Rectangle(NamedTuple):
    """A rectangle, of which only what lies below a line from `apex` with `slope` counts."""

    left: float
    right: float
    bottom: float
    top: float
    apex: float = -np.inf
    slope: float = 1.0


def index_rank(squares: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(squares + 0j).real)


class SearchRegion:
    """Cells of the plane that are not yet cleared, and the discs that are.

    Modes rank by the real part of their index, or by their nearness to a `target`.
    """

    def __init__(self, rectangles: list[Rectangle], target: complex | None = None) -> None:
        self.cells = np.array(rectangles, float)
        self.target = target
        self.centres = np.zeros(0, complex)
        self.radii = np.zeros(0)
        self.obstacles = np.zeros(0, complex)  # where the solver has met more than it could resolve

    def rank(self, squares: np.ndarray) -> np.ndarray:
        return index_rank(squares) if self.target is None else -abs(squares - self.target)

    def is_cleared(self, squares: np.ndarray) -> np.ndarray:
        return np.asarray((abs(squares[:, None] - self.centres) < self.radii).any(axis=1))

    def _ranks(self) -> np.ndarray:
        """The best rank that a mode in each cell could have."""
        left, right, bottom, top = self.cells.T[:4]
        if self.target is None:
            return self.rank(right + 1j * np.maximum(abs(bottom), abs(top)))
        x = self.target.real
        y = self.target.imag
        return self.rank(np.clip(x, left, right) + 1j * np.clip(y, bottom, top))

    @property
    def best(self) -> float:
        """The rank that a hidden mode could have."""
        return float(self._ranks().max(initial=-np.inf))

    def _reach(self, points: np.ndarray) -> np.ndarray:
        """The distance (cells, points) from each point to each cell's farthest corner."""
        left, right, bottom, top = self.cells.T[:4, :, None]
        x = points.real
        y = points.imag
        return np.hypot(np.maximum(x - left, right - x), np.maximum(y - bottom, top - y))

    def _middles(self) -> np.ndarray:
        left, right, bottom, top = self.cells.T[:4]
        return np.asarray((left + right) / 2 + 0.5j * (bottom + top))

    def add(self, point: complex, reach: complex) -> None:
        low = point - reach
        high = point + reach
        self.cells = np.vstack([self.cells, Rectangle(low.real, high.real, low.imag, high.imag)])

    def clear(self, centre: complex, radius: float, obstacles: np.ndarray, worst: float) -> None:
        """Remove a disc, and all that ranks below `worst`. Cells near its rim are subdivided."""
        self.centres = np.append(self.centres, centre)
        self.radii = np.append(self.radii, radius)
        self.obstacles = np.append(self.obstacles, obstacles)
        self.obstacles = self.obstacles[~self.is_cleared(self.obstacles)]
        while True:
            left, right, bottom, _, apex, slope = self.cells.T
            roof = slope * (np.where(slope > 0, right, left) - apex)
            is_open = (self._ranks() > worst) & (bottom <= roof)
            self.cells = self.cells[is_open & (self._reach(self.centres) >= self.radii).all(axis=1)]
            sides = self.cells[:, [1, 3]] - self.cells[:, [0, 2]]
            gaps = abs(self._middles()[:, None] - self.centres) - self.radii
            limits = np.maximum(FINEST * self.radii, COARSEST * gaps).min(axis=1)
            is_large = sides.max(axis=1) > np.maximum(limits, 1e-13 * abs(self._middles()))
            if not is_large.any():
                return
            lower = self.cells[is_large]
            upper = self.cells[is_large]
            rows = np.arange(len(lower))
            axes = 2 * sides[is_large].argmax(axis=1)
            middles = (lower[rows, axes] + lower[rows, axes + 1]) / 2
            lower[rows, axes + 1] = upper[rows, axes] = middles
            self.cells = np.vstack([self.cells[~is_large], lower, upper])

    def next_shift(self) -> complex:
        """Choose a shift that should clear the best cell, and with it as many others as can be."""
        middles = self._middles()
        best = int(self._ranks().argmax())
        to_discs = abs(middles[:, None] - self.centres) - self.radii
        radii = 0.6 * self.radii[to_discs.argmin(axis=1)]
        if len(self.obstacles):
            radii = np.maximum(radii, 0.8 * abs(middles[:, None] - self.obstacles).min(axis=1))
        able = np.union1d(np.flatnonzero(1.1 * abs(middles - middles[best]) < radii), [best])
        able = able[:: 1 + len(able) // MOST_CANDIDATES]
        counts = (self._reach(middles[able]) < radii[able]).sum(axis=0)
        return complex(middles[able[counts.argmax()]])
