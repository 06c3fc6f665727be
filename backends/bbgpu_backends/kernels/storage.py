"""Arrays as the kernels take them."""

import numpy as np

from ..recycling import aligned_bytes
from ..types import Array, DType
from .compiler import WIDTH


def lanes(dtype: DType) -> int:
    """The number of samples that fill a SIMD vector."""
    return WIDTH * 8 // np.dtype(dtype).itemsize


def aligned_empty(n: int, dtype: DType, wide: bool) -> np.ndarray:
    """Allocate n packs that start on a cache line."""
    size = n * (8 * WIDTH if wide else np.dtype(dtype).itemsize)
    packs = aligned_bytes(size).view(dtype)
    return packs.reshape(n, lanes(dtype)) if wide else packs


def as_simd(array: Array, dtype: DType, wide: bool) -> np.ndarray:
    flat = np.ascontiguousarray(array, dtype).reshape(-1)
    if not flat.flags.writeable:  # kernels would be compiled anew for it
        flat = flat.copy()
    return flat.reshape(-1, lanes(dtype)) if wide else flat


def integers(array: Array, dtype: DType = np.int32) -> np.ndarray:
    """A contiguous read-only view. Kernels would be compiled anew for a writable array."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
