"""The names and values by which samples are known."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from bbgpu.core.batch import on_host

from .store.table import Labels


def _arrays(parameters: Mapping[str, Iterable]) -> dict[str, np.ndarray]:
    if not isinstance(parameters, Mapping):
        raise TypeError("parameters must be a dict from names to sequences of numbers or strings")
    return {str(name): np.array(on_host(x)) for name, x in parameters.items()}


def grid_points(axes: Mapping[str, Iterable]) -> dict[str, np.ndarray]:
    """Every combination of the axes' values, with the last axis varying fastest."""
    arrays = _arrays(axes)
    return dict(
        zip(arrays, (x.ravel() for x in np.meshgrid(*arrays.values(), indexing="ij")), strict=True)
    )


def labelled(parameters: Mapping[str, Iterable] | None, n_samples: int) -> Labels:
    """Check the user's parameters: a value for each sample, or the axes of a grid of samples."""
    arrays = _arrays(parameters or {})
    lengths = [len(x) if x.ndim == 1 else 0 for x in arrays.values()]
    is_grid = set(lengths) - {n_samples} and math.prod(lengths) == n_samples
    for (name, values), length in zip(arrays.items(), lengths, strict=True):
        if not (is_grid or length == n_samples) or values.dtype.kind not in "biufcU":
            raise ValueError(
                f"parameter {name!r} must be {n_samples} numbers or strings, or an axis of a grid "
                f"of so many points"
            )
    return Labels(grid_points(arrays), arrays) if is_grid else Labels(arrays)
