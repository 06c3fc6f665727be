"""Derivatives of a function of one number by differences, with steps that adapt.

The function gives several values at once, and each value takes the step that suits it. A step must
be long enough to rise above rounding, and short enough for the function to look like a parabola.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bbgpu_backends import SolveError

Function: TypeAlias = Callable[[float], np.ndarray]
"""Takes an offset from the argument. It raises `ValueError` where it is not defined."""

FIRST_STEP = 2.0**-17  # of the argument's size: near the cube root of the rounding
LADDER = 32  # from one step to the next
SHORTER_STEPS = 4  # after which the argument itself has few digits left
# Relative errors of a difference of second order. What is returned is of fourth order.
WANTED = 1e-7
TRUSTED = 1e-5
WIDE_STEP = 1 / 16  # of the range, over which a jump that moves meets some quadrature points
SMOOTH = 1e-3  # the relative gap between the slopes over a wide step and a short one
BISECTIONS = 30  # after which what is left of a change is a jump

# Five points in units of the step, and the weights of a derivative of fourth order at zero.
CENTRAL = np.array([[-1, -0.5, 0, 0.5, 1], [1 / 6, -4 / 3, 0, 4 / 3, -1 / 6]])
ONE_SIDED = np.array([[0, 0.25, 0.5, 0.75, 1], [-25 / 3, 16, -12, 16 / 3, -1]])

NOT_SMOOTH = "the problem does not change smoothly there, or by too little to tell from rounding"
STAIRCASE = (
    "the problem changes in steps, as when a jump in a coefficient passes over quadrature points. "
    "Move the mesh with the jump, or smooth it"
)


class Difference(NamedTuple):
    """What five equally spaced values show. Each array has an entry for each of the outputs."""

    slopes: np.ndarray
    roughness: np.ndarray  # the error that the third and fourth differences suggest
    noise: np.ndarray  # the error from rounding
    spreads: np.ndarray  # the largest slope of a chord from the argument
    step: float

    @property
    def errors(self) -> np.ndarray:
        return np.asarray(self.roughness + self.noise)


class AdaptiveDifferences:
    """Differentiates a function at one argument, or raises `SolveError` if that is not safe."""

    def __init__(
        self, function: Function, centre: np.ndarray, rounding: np.ndarray, argument: float
    ) -> None:
        """`centre` are the values at the argument, and `rounding` their errors."""
        self.function = function
        self.rounding = rounding
        self.argument = argument
        self.known = {0.0: centre}
        self.slopes = np.zeros_like(centre)
        self.errors = np.full(len(centre), np.inf)
        self.cause = NOT_SMOOTH

    def derivatives(self, size: float, extent: float) -> np.ndarray:
        """Differentiate for an argument of some size, among others that have some `extent`."""
        first = FIRST_STEP * 2.0 ** round(math.log2(size))  # so that the sums are exact
        self._shorten(first)
        # An argument may be tiny by chance, so the steps grow as if it were of size one.
        longest = max(extent, 1) / 4
        widest = self._lengthen(first, longest)
        if widest is None or widest.step < WIDE_STEP * extent:
            widest = self._difference(WIDE_STEP * extent) or widest
        sizes = abs(self.slopes)
        is_constant = np.zeros(len(sizes), bool)
        if widest is not None:
            # At a stationary point, the error is judged against the slopes nearby.
            sizes = np.maximum(sizes, widest.spreads)
            is_constant = (widest.spreads <= widest.noise) & (self.errors <= LADDER * widest.noise)
            self._refuse_staircase(widest, sizes, ~is_constant, longest)
        if not ((self.errors <= TRUSTED * sizes) | is_constant).all():
            raise SolveError(f"it has no derivative that can be trusted: {self.cause}")
        return self.slopes

    def _at(self, offset: float) -> np.ndarray:
        """The change of the values from the argument."""
        if offset not in self.known:
            self.known[offset] = self.function(offset)
        return np.asarray(self.known[offset] - self.known[0.0])

    def _difference(self, step: float) -> Difference | None:
        """Take a central difference, or one that leads away from zero if that is within reach."""
        is_central = not self.argument or step < abs(self.argument)
        points, weights = CENTRAL if is_central else ONE_SIDED
        signed = step if is_central else np.copysign(step, self.argument)
        try:
            values = np.array([self._at(offset) for offset in (signed * points).tolist()])
        except ValueError as error:
            if np.isinf(self.errors).all():
                self.cause = f"a little beside its argument, {error}"
            return None
        third = abs(np.diff(values, 3, axis=0)).max(axis=0)
        return Difference(
            weights @ values / signed,
            third / (3 * (points[1] - points[0]) * step),
            abs(weights).sum() * self.rounding / step,
            abs(values).max(axis=0) / step,
            step,
        )

    @property
    def _are_open(self) -> np.ndarray:
        return np.asarray(~(self.errors <= WANTED * abs(self.slopes)))

    def _keep(self, difference: Difference, is_better: np.ndarray) -> None:
        self.slopes = np.where(is_better, difference.slopes, self.slopes)
        self.errors = np.where(is_better, difference.errors, self.errors)

    def _shorten(self, first: float) -> None:
        """Shorten the step for as long as some value is too rough."""
        for step in (first / float(LADDER) ** np.arange(SHORTER_STEPS + 1)).tolist():
            difference = self._difference(step)
            if difference is None:
                continue
            # A longer step that disagrees has jumped over something, however smooth it looked.
            gaps = abs(difference.slopes - self.slopes)
            is_refuted = gaps > LADDER * (difference.errors + self.errors)
            self._keep(difference, (difference.errors < self.errors) | is_refuted)
            if not (self._are_open & (difference.roughness > LADDER * difference.noise)).any():
                return

    def _lengthen(self, step: float, longest: float) -> Difference | None:
        """Lengthen the step while that helps some value. Returns the last difference, if any."""
        last = None
        is_helped = self._are_open
        while is_helped.any() and step < longest:
            step = min(LADDER * step, longest)
            difference = self._difference(step)
            if difference is None:
                break
            last = difference
            gaps = abs(difference.slopes - self.slopes)
            is_helped &= difference.errors < self.errors
            is_helped &= gaps <= 2 * (difference.errors + self.errors)
            self._keep(difference, is_helped)
            is_helped &= self._are_open
        return last

    def _refuse_staircase(
        self, wide: Difference, sizes: np.ndarray, varies: np.ndarray, longest: float
    ) -> None:
        """Raise if a value jumps on both sides. Its slope between the stairs is not what was meant.

        One jump nearby does no harm.
        """
        is_suspect = varies & (abs(wide.slopes - self.slopes) + wide.roughness > SMOOTH * sizes)
        for i in np.flatnonzero(is_suspect).tolist():
            least = max(SMOOTH**2 * sizes[i] * wide.step, LADDER * self.rounding[i])
            for step in wide.step, -wide.step:
                if not self._jumps(i, step, least):
                    continue
                beyond = -np.sign(step) * np.minimum(wide.step * np.array([1, 8, 64]), 2 * longest)
                if any(self._jumps(i, offset, least) for offset in beyond.tolist()):
                    raise SolveError(f"it has no derivative: {STAIRCASE}")

    def _jumps(self, i: int, offset: float, least: float) -> bool:
        """Look by bisection for a jump of value i above `least`, up to an offset."""

        def excess(x: float) -> complex:
            return complex(self._at(x)[i] - self.slopes[i] * x)

        near = 0.0
        far = offset
        try:
            for _ in range(BISECTIONS):
                if abs(excess(far) - excess(near)) <= least:
                    return False
                middle = (near + far) / 2
                if abs(excess(middle) - excess(near)) >= abs(excess(far) - excess(middle)):
                    far = middle
                else:
                    near = middle
        except ValueError:  # it is not defined so far out
            return False
        return True
