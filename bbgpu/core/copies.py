"""Private copies of the data that users pass, for work that is done after the call returns."""

from typing import TypeVar, cast

import numpy as np

Value = TypeVar("Value")


def copied_data(value: Value) -> Value:
    """Copy NumPy arrays, also within lists, tuples and dicts. Functions stay as they are."""
    copy: object = value
    if type(value) is np.ndarray:
        copy = value.copy()
    elif type(value) is list:
        copy = [copied_data(item) for item in value]
    elif type(value) is tuple:
        copy = tuple(copied_data(item) for item in value)
    elif type(value) is dict:
        copy = {key: copied_data(item) for key, item in value.items()}
    return cast(Value, copy)
