"""The derivatives of a user's function of the wavelength."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar, cast

import numpy as np

from bbgpu.calculus.coefficients import Evaluable
from bbgpu.core.copies import copied_data
from bbgpu.sweeps.errors import result_or_error
from bbgpu_backends import to_numpy
from bbgpu_backends.errors import UserCode

Value = TypeVar("Value")
STEP = 1e-4  # relative: about the fourth root of the rounding, which suits a second derivative
STENCIL = 1 + STEP * np.arange(-2, 3)
# A kink is sought up to this factor beyond the wavelengths, which holds a row of most tables.
REACH = 1.15
FINEST = 1e-7  # relative spacing, at which a smooth function has no fourth difference left
ROUNDING = 1e-13


def arity(function: Callable) -> int:
    """The fewest arguments that it takes: a wavelength, x and y, or all three."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # a ufunc has none
        return int(getattr(function, "nin", 1))
    for count in 1, 2, 3:
        try:
            signature.bind(*[1.0] * count)
        except TypeError:
            continue
        return count
    return 2


def around(function: Callable[[float], np.ndarray], wavelengths: np.ndarray) -> np.ndarray:
    """Evaluate a function on the stencil of each wavelength, as (stencil, wavelengths, ...).

    Values are NaN where the function refuses a neighbour.
    """

    def near(wavelength: float) -> list[np.ndarray]:
        with UserCode():
            centre = function(wavelength)
        values = []
        for factor in STENCIL.tolist():
            try:
                values.append(centre if factor == 1 else function(wavelength * factor))
            except Exception:  # a user's table may raise anything beyond its ends
                values.append(centre * np.nan)
        return values

    return np.array([near(x) for x in wavelengths.tolist()]).swapaxes(0, 1)


class Tabulated:
    """A function of the wavelength, called at once wherever `around` will ask for it."""

    def __init__(self, function: Callable[[float], object], wavelengths: np.ndarray) -> None:
        self.kinks = KinkSearch(partial(_as_numbers, function), wavelengths)
        self.values: dict[float, object] = {}
        for wavelength in np.outer(np.unique(wavelengths), STENCIL).ravel().tolist():
            self.values[wavelength] = result_or_error(partial(_called, function, wavelength))

    def __call__(self, wavelength: float) -> object:
        value = self.values[wavelength]
        if isinstance(value, Exception):
            raise value
        return value


def _as_numbers(function: Callable[[float], object], wavelength: float) -> np.ndarray:
    """The function's value if it is made of numbers. It raises for a profile in space."""
    return to_numpy(function(wavelength)).astype(complex)


def kink_search(
    function: Callable[[float], object], numbers: Callable[[float], object], wavelengths: np.ndarray
) -> "KinkSearch":
    """The search for a function that may be `Tabulated`, and whose values `numbers` gives."""
    return function.kinks if isinstance(function, Tabulated) else KinkSearch(numbers, wavelengths)


def _called(function: Callable[[float], object], wavelength: float) -> object:
    with UserCode():
        return copied_data(function(wavelength))


def tabulated(value: Value, wavelengths: np.ndarray) -> Value:
    """Replace functions of the wavelength alone by their values, also in a dict."""
    if isinstance(value, Mapping):
        return cast(Value, {name: tabulated(x, wavelengths) for name, x in value.items()})
    if callable(value) and not isinstance(value, Evaluable) and arity(value) == 1:
        return cast(Value, Tabulated(value, wavelengths))
    return copied_data(value)


def derivatives(values: np.ndarray) -> np.ndarray:
    """Compute f, λ f′ and λ² f″ by differences from `around`, one-sided at the end of a table."""
    far_left, left, centre, right, far_right = values
    ends_left, ends_right = (
        np.isnan(near) | ((near == far) & (abs(other - centre) > 0))
        for near, far, other in ((left, far_left, right), (right, far_right, left))
    )
    forward, backward, central = (
        np.stack([slope / (2 * STEP), bend / STEP**2])
        for slope, bend in (
            (4 * (right - centre) - (far_right - centre), far_right - 2 * right + centre),
            ((far_left - centre) - 4 * (left - centre), far_left - 2 * left + centre),
            (right - left, right - 2 * centre + left),
        )
    )
    chosen = np.where(ends_left, forward, np.where(ends_right, backward, central))
    return np.concatenate([centre[None], chosen])


class KinkSearch:
    """Looks for a kink in a function of the wavelength, such as a table has at each of its rows.

    Second differences are meaningless there. The search takes some dozens of calls, so it waits
    until it is asked for. If it is pickled, it takes along its answer and not the function.
    """

    def __init__(self, function: Callable[[float], object], wavelengths: np.ndarray) -> None:
        self.function: Callable[[float], object] | None = function
        self.ends = np.log([wavelengths.min() / REACH, wavelengths.max() * REACH])
        self.place: float | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"place": self.wavelength(), "function": None}

    def wavelength(self) -> float | None:
        """Where there is a kink or a jump, or None."""
        function = self.function
        if function is not None:
            self.place = _kink(partial(_numbers_or_nan, function), *self.ends)
            self.function = None
        return self.place


def _numbers_or_nan(function: Callable[[float], object], logarithm: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        value = result_or_error(partial(_called, function, float(np.exp(logarithm))))
    return np.full(1, np.nan) if isinstance(value, Exception) else to_numpy(value).ravel()


def _kink(function: Callable[[float], np.ndarray], start: float, stop: float) -> float | None:
    """Zoom in on the largest fourth difference. Only at a kink does it stay above the rounding."""
    places = np.linspace(start, stop, 9)
    while places[1] - places[0] > FINEST:
        values = np.array(np.broadcast_arrays(*map(function, places.tolist())))
        sizes = np.nan_to_num(abs(values)).max()
        roughness = abs(np.diff(values, 4, axis=0)).max(axis=1)
        if (roughness <= ROUNDING * sizes).all():
            return None
        # Beyond its ends, a table may give NaN.
        first = 2 if np.isnan(roughness).all() else int(np.nanargmax(roughness))
        places = np.linspace(places[first], places[first + 4], 9)
    return float(np.exp(places[4])) if np.nanmax([0, *roughness]) > ROUNDING * sizes else None
