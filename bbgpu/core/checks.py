"""Checks of simple arguments."""

from collections.abc import Iterable

import numpy as np

# A result and its bookkeeping take some fifty bytes for each sample.
MOST_SAMPLES = 100_000_000


def check_integer(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}")
    return int(value)


def check_choice(value: str, choices: Iterable[str], name: str = "method") -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_sample_count(count: int, what: str = "a batch", limit: int = MOST_SAMPLES) -> None:
    if count > limit:
        raise ValueError(
            f"{what} has {count:,} samples, and the limit is {limit:,}: take fewer, or run it "
            f"in parts"
        )


def batch_length(lengths: Iterable[int | None]) -> int | None:
    """The common length of some batches, or None if nothing is a batch."""
    distinct = set(lengths) - {None}
    if len(distinct) > 1:
        listed = sorted(n for n in distinct if n is not None)
        raise ValueError(f"batches have different lengths: {' and '.join(map(str, listed))}")
    length = distinct.pop() if distinct else None
    check_sample_count(length or 0)
    return length
