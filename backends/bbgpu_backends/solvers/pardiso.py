"""MKL's supernodal PARDISO, on the host. The extra `fast` installs it."""

import contextlib
import ctypes
import functools
import os
import sys
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..types import Array, Sparse
from .base import Solver, Structure

ANALYZE = 11
FACTORIZE = 22
SOLVE = 33
RELEASE = -1
MATRIX_TYPES = {(True, "f"): -2, (True, "c"): 6, (False, "f"): 11, (False, "c"): 13}
CHOLESKY = 2
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = _library.cache_info().currsize > 0


def _candidates() -> Iterator[Path | str]:
    """Yield the places where MKL may be: pip's, then conda's and Intel's, then the system's."""
    import importlib.metadata

    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        files = importlib.metadata.files("mkl") or []
        yield from (str(file.locate()) for file in files if file.name.startswith("libmkl_rt.so"))
    for root in filter(None, (sys.prefix, os.environ.get("MKLROOT"))):
        for folder in "lib", "lib/intel64":
            yield from sorted(Path(root, folder).glob("libmkl_rt.so*"), reverse=True)
    yield from ("libmkl_rt.so.3", "libmkl_rt.so.2", "libmkl_rt.so")


@functools.cache
def _library() -> ctypes.CDLL | None:
    for path in _candidates():
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(str(path))
            # Idle OpenMP threads would otherwise spin on the cores that NumPy needs next.
            os.environ.setdefault("KMP_BLOCKTIME", "1")
            return library
    return None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _call(
    handle: np.ndarray, kind: int, phase: int, n: int, n_columns: int, *arrays: np.ndarray
) -> None:
    """Run one phase of PARDISO, and turn its error code into an exception."""
    values, indptr, indices, order, settings, rhs, solution = (x.ctypes for x in arrays)
    error = ctypes.c_int64()
    one, kind_, phase_, n_, n_columns_, quiet = (
        ctypes.byref(ctypes.c_int64(i)) for i in (1, kind, phase, n, n_columns, 0)
    )
    library = _library()
    assert library is not None
    # Unlike `pardiso`, this takes the same integers under any MKL_INTERFACE_LAYER.
    library.pardiso_64(
        handle.ctypes, one, one, kind_, phase_, n_, values, indptr, indices, order,
        n_columns_, settings, quiet, rhs, solution, ctypes.byref(error),
    )  # fmt: skip
    if error.value:
        raise (MemoryError if error.value == -2 else RuntimeError)(f"PARDISO error {error.value}")


class Pardiso(Solver):
    """Supernodal Cholesky, LDLᵀ or LU on all cores. The analysis is kept for new values."""

    name = "pardiso"
    is_tuned = True

    @classmethod
    def load(cls) -> ctypes.CDLL:
        if os.environ.get("BBGPU_PARDISO") == "0":
            raise ImportError("turned off by BBGPU_PARDISO=0")
        if _forked:
            raise ImportError("MKL's threads do not survive a fork")
        library = _library()
        if library is None:
            raise ImportError("MKL is not installed; it comes with the extra 'fast'")
        return library

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        try:
            return cls.load() is not None
        except (ImportError, OSError):
            return False

    def factorize(self, matrix: Sparse) -> None:
        first = not hasattr(self, "handle")
        if first:
            self._plan(matrix)
        self.values = matrix.data.reshape(-1, self.structure.block).take(self.kept, axis=0)
        if first:
            self._run(ANALYZE)
        self._run(FACTORIZE)

    def solve(self, columns: Array) -> Array:
        rhs = np.asfortranarray(columns)
        solution = np.empty_like(rhs)
        self._run(SOLVE, rhs, solution)
        return solution

    def _plan(self, matrix: Sparse) -> None:
        """Convert the pattern to PARDISO's block CSR,
        and choose the matrix type and the settings.
        """
        block = self.structure.block
        n = matrix.shape[0] // block
        starts = matrix.indptr[::block] // block**2
        lengths = np.diff(starts)
        rows = np.repeat(np.arange(n), lengths)
        # Values go in pieces of a block's width. These are the first pieces of all blocks.
        pieces = np.arange(len(rows)) + (block - 1) * starts[rows]
        columns = matrix.indices[::block][pieces] // block
        # The symmetric types want the upper triangle, with every diagonal entry stored.
        upper = self.structure.symmetric and np.count_nonzero(rows == columns) == n
        kept = np.flatnonzero(columns >= (rows if upper else 0))
        self.kept = pieces[kept, None] + lengths[rows[kept], None] * np.arange(block)
        self.indices = columns[kept].astype(np.int64, copy=False)
        self.indptr = np.searchsorted(kept, starts).astype(np.int64)
        self.kind = MATRIX_TYPES[bool(upper), matrix.dtype.kind]
        if upper and self.structure.definite:
            self.kind = CHOLESKY
        self.order = np.arange(n, dtype=np.int64)
        settings = np.zeros(64, np.int64)
        self.settings = settings
        settings[0] = 1  # these settings, not the defaults
        settings[1] = 3  # threaded nested dissection, unless the caller has ordered
        settings[4] = self.structure.ordered
        settings[9] = 15  # perturb only pivots at roundoff level
        settings[10] = settings[12] = not self.structure.ordered  # scaling and matching
        settings[20] = 2 if self.structure.ordered else 1  # diagonal or Bunch-Kaufman pivots
        settings[34] = 1  # indices from zero
        settings[36] = block if block > 1 else 0
        self.handle = np.zeros(64, np.int64)
        unused = [np.zeros(1), self.indptr, self.indices, self.order, settings, *np.zeros((2, 1))]
        weakref.finalize(self, _call, self.handle, self.kind, RELEASE, n, 1, *unused)

    def _run(
        self, phase: int, rhs: np.ndarray | None = None, solution: np.ndarray | None = None
    ) -> None:
        if rhs is None or solution is None:
            rhs = np.zeros((1, 1), self.values.dtype)
            solution = rhs
        arrays = self.values, self.indptr, self.indices, self.order, self.settings, rhs, solution
        _call(self.handle, self.kind, phase, len(self.order), rhs.shape[1], *arrays)
