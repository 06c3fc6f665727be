"""Estimates of the error from the distance between the solutions of two degrees."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bbgpu.calculus import piola
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.spaces import Field, curl, div, grad
from bbgpu.sweeps.modes.result import ModeResults

# An eigenvalue below this share of the largest is taken to be zero in theory.
ZERO = 1e-8
# An unknown that differs by NOISE, while another agrees to SETTLED, may be zero in theory.
NOISE = 0.3
SETTLED = 1e-7
# It is, if other rounding changes it by this share. A solve may lose at most a tenth of that.
ROUNDING = 1e-3


class ErrorEstimate(NamedTuple):
    """A relative error, and each triangle's part in its square."""

    error: float
    shares: np.ndarray  # of the values and their derivatives
    value_shares: np.ndarray  # of the values alone


def _squares(u: Arithmetic) -> np.ndarray:
    return (u * u.conj()).real.sum().per_triangle()


def _derivative(u: Field) -> Field | None:
    """The derivative that a field's space makes square integrable, if there is one."""
    if u.operand.derivatives or not u.space.has_trace:
        return None
    return {piola.COVARIANT: curl, piola.CONTRAVARIANT: div}.get(u.space.mapping, grad)(u)


def _distance(low: Field, high: Field) -> ErrorEstimate:
    """The relative distance in L2. Its shares include the distance of the derivatives."""
    size = _squares(high).sum()
    of_values = _squares(high - low)
    if not size:
        return ErrorEstimate(0.0, of_values, of_values)
    shares = of_values
    slope = _derivative(high)
    other = _derivative(low)
    if slope is not None and other is not None:
        # The field's own length weighs the two, unless it is longer than the domain.
        extent = (np.ptp(high.mesh.points, axis=0) ** 2).sum()
        shares = shares + _squares(slope - other) * size / (_squares(slope).sum() + size / extent)
    return ErrorEstimate(float(np.sqrt(of_values.sum() / size)), shares / size, of_values / size)


def estimate_for_fields(
    low: list[Field], high: list[Field], rounded_otherwise: Callable[[], list[Field]]
) -> ErrorEstimate:
    """Estimate the error of the worst unknown, leaving out any that is nothing but rounding.

    `rounded_otherwise` solves for `low` again, on a mesh that differs in its last bits.
    """
    gaps = [_distance(*pair) for pair in zip(low, high, strict=True)]
    errors = [gap.error for gap in gaps]
    if min(error or 1 for error in errors) <= SETTLED and max(errors) >= NOISE:
        changes = [_distance(*pair).error for pair in zip(low, rounded_otherwise(), strict=True)]
        gaps = [
            gap
            for gap, change in zip(gaps, changes, strict=True)
            if gap.error < NOISE or change < ROUNDING
        ]
    return ErrorEstimate(
        max(gap.error for gap in gaps),
        reduce(add, (gap.shares for gap in gaps)),
        reduce(add, (gap.value_shares for gap in gaps)),
    )


def estimate_for_modes(low: ModeResults, high: ModeResults, tol: float) -> ErrorEstimate:
    """Estimate the largest relative error of the eigenvalues, and each triangle's part in it."""
    old = low.numbers()
    new = high.numbers()
    if high.is_batch:
        sizes = np.nan_to_num(abs(new)).max(axis=1)
        gaps = np.nan_to_num(abs(old - new)).max(axis=1) / np.where(sizes, sizes, 1)
        worst = int(gaps.argmax())
        return estimate_for_modes(low[worst], high[worst], tol)
    # An eigenvalue that is zero in theory is judged against the others.
    largest = np.nan_to_num(abs(new)).max() or 1
    errors = abs(old - new) / np.where(abs(new) < ZERO * largest, largest, abs(new))
    errors = np.where(np.isnan(old) == np.isnan(new), np.nan_to_num(errors), 1)
    lows = [u for u in low.shapes() if u is not None]
    total = np.zeros(1)
    gram = np.array([[(a.conj() * b).sum().integral() for b in lows] for a in lows])
    for error, mode in zip(errors, high.shapes(), strict=True):
        if mode is not None and lows and error > tol:
            # Signs and mixtures of copies are arbitrary, so compare with the whole span.
            overlaps = [(a.conj() * mode).sum().integral() for a in lows]
            weights = np.linalg.lstsq(gram, np.array(overlaps))[0].tolist()
            shares = _distance(
                reduce(add, (u * w for u, w in zip(lows, weights, strict=True))), mode
            ).shares
            total = total + shares * (error / (shares.sum() or 1))
    return ErrorEstimate(float(errors.max()), total, total)
