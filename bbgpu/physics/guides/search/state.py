"""The state of the search for one sample's modes."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array

from ..degeneracy import COPIES
from ..guide import Guide
from .bounds import spectral_bounds
from .region import Rectangle, SearchRegion, index_rank

# The least relative imaginary part of a shift in the mixed form.
OFF_AXIS = 5e-5
# A passive mode whose Im n² is below minus this share of |n²| runs backwards.
BACKWARD = 0.01


class FoundMode(NamedTuple):
    """An accurate mode, on the free dofs."""

    square: complex  # of the index
    vector: Array
    residual: float
    backward_error: float


class ModeSearchState:
    """One sample's best modes so far, its present shift, and the region still to be searched."""

    def __init__(self, guide: Guide, sample: int, k: int) -> None:
        self.k = k
        self.modes = list[FoundMode]()
        self.guide = guide
        self.has_pursued = False  # whether a wanted mode has been seen but was not accurate
        self.best_doubtful = -np.inf  # a rank
        self.bounds = spectral_bounds(guide.section, sample, guide.is_lossless)
        rectangles = self.bounds.rectangles
        self.shift = self.bounds.start
        target = guide.target
        if target is not None:
            far = 1e18 * (abs(target) + abs(self.shift))
            up = 0 if guide.is_real and not target.imag else far
            # A guess may be exact, and a shift that is exact would be singular.
            rectangles = [Rectangle(-far, far, -up, up)]
            self.shift = target * (1 + 1e-4)
            self.shift = self.shift or 1e-4 * self.bounds.start.real
        self.region = SearchRegion(rectangles, target)
        self.move_to(self.shift)

    def move_to(self, shift: complex) -> None:
        """Set the shift. The mixed form is safe from vanishing pivots only off the real axis."""
        is_real = self.guide.section.is_mixed and abs(shift.imag) < OFF_AXIS * abs(shift)
        self.shift = complex(shift.real, OFF_AXIS * abs(shift)) if is_real else shift

    @property
    def is_over(self) -> bool:
        return not len(self.region.cells)

    @property
    def _squares(self) -> np.ndarray:
        return np.array([x.square for x in self.modes], complex)

    @property
    def most_copies(self) -> int:
        return int((self._squares[:, None] == self._squares).sum(axis=1).max(initial=0))

    def _propagate(self, squares: np.ndarray, uncertainties: np.ndarray | float) -> np.ndarray:
        """Mark the values of n² that, within their uncertainties, belong to a propagating mode."""
        if self.guide.target is not None:
            return np.ones(len(squares), bool)
        real = squares.real + uncertainties
        imaginary = abs(squares.imag)
        if self.guide.is_lossless:
            return np.asarray((real > 0) & (imaginary <= 1e-7 * squares.real + uncertainties))
        is_line = abs(squares) < self.bounds.line + uncertainties
        # Without gain, a mode that seems to grow runs backwards.
        is_backward = (
            squares.imag < -BACKWARD * abs(squares) - uncertainties
        ) & self.bounds.is_passive
        return np.asarray(
            ((real > np.maximum(-imaginary, self.bounds.floor)) | is_line) & ~is_backward
        )

    def are_new(self, squares: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Whether Ritz values could be those of modes that are not known yet."""
        uncertainties = abs(squares - self.shift) * (1e-7 + 100 * errors)
        is_new = ~self.region.is_cleared(squares) & (not self.is_over)
        return is_new & self._propagate(squares, uncertainties)

    def pursue(self, squares: np.ndarray) -> None:
        """Add small cells around modes that were seen but are not yet accurate."""
        for square in squares.tolist():
            reach = 1e-3 * abs(square - self.shift)
            is_flat = self.guide.is_real and abs(square.imag) < reach
            # A shift exactly on the eigenvalue would leave nothing but rounding of the mode.
            centre = square + 0.01 * reach
            self.has_pursued = True
            self.region.add(centre.real if is_flat else centre, reach * (1 + 1j * (not is_flat)))

    def doubt(self, squares: np.ndarray) -> None:
        """Note some modes that the mesh does not resolve."""
        self.best_doubtful = self.region.rank(squares).max(initial=self.best_doubtful)

    @property
    def is_in_doubt(self) -> bool:
        """Whether such a mode is among the best, or above them."""
        if len(self.modes) < self.k:
            return bool(np.isfinite(self.best_doubtful))
        return bool(self.best_doubtful >= self.region.rank(self._squares).min())

    def note(self, modes: list[FoundMode], radius: float, obstacles: np.ndarray) -> None:
        """Take all the modes within a radius of the shift, keep the k best, and clear that disc."""
        is_kept = self._propagate(np.array([x.square for x in modes], complex), 0.0)
        for mode in compress(modes, is_kept):  # copies get one value, so that they keep their order
            copies = [
                x for x in self.modes if abs(x.square - mode.square) <= COPIES * abs(x.square)
            ]
            self.modes.append(mode._replace(square=copies[0].square) if copies else mode)
        ranks = self.region.rank(self._squares)
        best = np.argsort(-ranks, kind="stable")[: self.k]
        self.modes = [self.modes[i] for i in best]
        worst = ranks[best[-1]] if len(best) == self.k else -np.inf
        self.region.clear(self.shift, radius, obstacles, worst)

    def found(self) -> list[FoundMode]:
        """The modes that nothing hidden can outrank, by falling index and then by rising decay."""
        squares = self._squares[self.region.rank(self._squares) >= self.region.best]
        indices = index_rank(squares) * (index_rank(squares) > 1e-7 * abs(squares) ** 0.5)
        return [self.modes[i] for i in np.lexsort((-squares.real, -indices))]
