"""The state of the search for one sample's modes."""

from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array

from .guide import Guide
from .outlook import outlook
from .territory import Area, Territory, index_rank
from .traits import COPIES


class Mode(NamedTuple):
    square: complex  # of the index
    vector: Array
    residual: float
    backward_error: float


class Quest:
    def __init__(self, guide: Guide, sample: int, k: int) -> None:
        self.k, self.modes, self.guide = k, list[Mode](), guide
        self.view = outlook(guide.section, sample, guide.wavenumbers[sample], guide.is_lossless)
        areas, self.shift = self.view.areas, self.view.start
        if (target := guide.target) is not None:
            far = 1e18 * (abs(target) + abs(self.shift))
            up = 0 if guide.is_real and not target.imag else far
            # A guess may be exact, and a shift that is exact would be singular.
            areas, self.shift = [Area(-far, far, -up, up)], target * (1 + 1e-4)
            self.shift = self.shift or 1e-4 * self.view.start.real
        self.territory = Territory(areas, target)

    @property
    def is_over(self) -> bool:
        return not len(self.territory.cells)

    @property
    def _squares(self) -> np.ndarray:
        return np.array([x.square for x in self.modes], complex)

    @property
    def most_copies(self) -> int:
        return int((self._squares[:, None] == self._squares).sum(axis=1).max(initial=0))

    def are_new(self, squares: np.ndarray) -> np.ndarray:
        """Whether these could be modes, and are not known yet."""
        is_new = ~self.territory.is_cleared(squares) & (not self.is_over)
        if self.guide.target is not None:
            return is_new
        if self.guide.is_lossless:
            return is_new & (squares.real > 0) & (abs(squares.imag) <= 1e-7 * squares.real)
        return is_new & ((squares.real > -abs(squares.imag)) | (abs(squares) < self.view.line))

    def note(self, modes: list[Mode], radius: float, obstacles: np.ndarray) -> None:
        """All that there is within a radius of the shift."""
        for mode in modes:  # copies get one value, so that sorting keeps their order
            twins = [x for x in self.modes if abs(x.square - mode.square) <= COPIES * abs(x.square)]
            self.modes.append(mode._replace(square=twins[0].square) if twins else mode)
        ranks = self.territory.rank(self._squares)
        best = np.argsort(-ranks, kind="stable")[: self.k]
        self.modes = [self.modes[i] for i in best]
        worst = ranks[best[-1]] if len(best) == self.k else -np.inf
        self.territory.clear(self.shift, radius, obstacles, worst)

    def found(self) -> list[Mode]:
        """Those that nothing hidden can outrank, by falling index, and then by rising decay."""
        squares = self._squares[self.territory.rank(self._squares) >= self.territory.best]
        indices = index_rank(squares) * (index_rank(squares) > 1e-7 * abs(squares) ** 0.5)
        return [self.modes[i] for i in np.lexsort((-squares.real, -indices))]
