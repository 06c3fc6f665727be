"""Private copies of the data that users pass, for work that is done after the call returns."""

from typing import TypeVar, cast

import numpy as np

Value = TypeVar("Value")


def copied_data(value: Value) -> Value:
    """Copy NumPy arrays, also within lists, tuples and dicts. Functions stay as they are."""
    return cast(Value, _copied(value))


def _copied(value: object) -> object:
    if type(value) is np.ndarray:
        return value.copy()
    if type(value) is list:
        return [_copied(item) for item in value]
    if type(value) is tuple:
        return tuple(_copied(item) for item in value)
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return value
