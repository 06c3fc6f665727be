"""The few operations that the array API standard lacks, here for NumPy and SciPy."""

import math
import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar, overload

import array_api_compat
import array_api_compat.numpy
import numpy as np
import scipy.sparse

from . import threads
from .compiling import kernels_for
from .errors import SolveError, UserCode, describe, logger
from .recycling import aligned_bytes, is_recycled
from .solvers import Solver
from .types import Array, DType, Shape, Sparse

if TYPE_CHECKING:
    from .kernels.interface import Kernels

Result = TypeVar("Result")
Item = TypeVar("Item")


@overload
def to_numpy(x: Sparse) -> Sparse: ...  # type: ignore[overload-overlap]
@overload
def to_numpy(x: object) -> np.ndarray: ...
def to_numpy(x: object) -> np.ndarray | Sparse:
    """Bring an array or a sparse matrix to the host.

    Parameters
    ----------
    x : array, sparse matrix, or what NumPy can make an array of
        On any device. What is on the host already is not copied.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array

    Raises
    ------
    ValueError
        For nested lists of unequal lengths.

    Examples
    --------
    >>> bb.to_numpy(bb.mass(bb.H1(bb.unit_square(1), 1)).blocks).shape
    (2, 3, 3)
    """
    return _on_host(x)


def _on_host(x: Any) -> np.ndarray | Sparse:
    if scipy.sparse.issparse(x):
        return x
    if type(x).__module__.split(".")[0] in ("cupy", "cupyx"):
        return x.get()
    if array_api_compat.is_array_api_strict_namespace(_namespace(x)):
        return np.from_dlpack(x.to_device(_namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x)


def _namespace(x: object) -> ModuleType:
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else np


class Backend:
    """An array namespace, a device, and the sparse matrices that go with them."""

    name = "numpy"
    device_name = "cpu"
    xp: ModuleType = array_api_compat.numpy
    sparse_module: ModuleType = scipy.sparse
    device: object = None
    sorts_matrices = False  # whether a product would sort a matrix into new arrays
    largest_batched = 1 << 30  # rows of the matrices that `solve` takes all at once

    def __repr__(self) -> str:
        return f"<backend {self.name} on {self.device_name}>"

    def device_solvers(self) -> list[type[Solver]]:
        """Sparse solvers to try before those on the host."""
        return []

    def kernels(self, work: int, may_switch: bool = False) -> "Kernels | None":
        """Compiled code for a job of so many entries, or None for the array path."""
        return kernels_for(work, may_switch) if self.name == "numpy" else None

    def synchronize(self) -> None:
        """Wait for queued work, as a timer must."""

    # Dense arrays

    def asarray(self, x: object, dtype: DType | None = None) -> Array:
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def empty(self, shape: Shape, dtype: DType | None = None) -> Array:
        dtype = dtype or self.xp.float64
        if self is HOST:
            size = np.dtype(dtype).itemsize * math.prod(
                shape if isinstance(shape, tuple) else [shape]
            )
            if is_recycled(size):
                return aligned_bytes(size).view(dtype).reshape(shape)
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def zeros(self, shape: Shape, dtype: DType | None = None) -> Array:
        return self.xp.zeros(shape, dtype=dtype or self.xp.float64, device=self.device)

    def arange(self, *limits: int, dtype: DType | None = None) -> Array:
        return self.xp.arange(*limits, dtype=dtype or self.xp.int64, device=self.device)

    def eye(self, n: int, dtype: DType | None = None) -> Array:
        return self.xp.eye(n, dtype=dtype or self.xp.float64, device=self.device)

    def random(self, shape: Shape, seed: int = 0) -> Array:
        """Seeded values in (-1, 1), the same on every backend."""
        return self.asarray(np.random.default_rng(seed).uniform(-1, 1, shape))

    def noise(self, n: int) -> Array:
        """Values in (-1, 1) without a pattern, made on the device so that nothing is sent."""
        steps = self.arange(n) + 12345
        mixed = (steps * steps % 2147483647) * 1103515245 & 0x7FFFFFFF
        return self.cast(mixed, self.xp.float64) / 2.0**30 - 1

    def call(self, function: Callable[..., Result], arguments: Callable[[], list[Array]]) -> Result:
        """Call a user's function of arrays. One that is for NumPy alone gets host copies."""
        given = arguments()
        if self.name != "numpy":
            try:
                return function(*given)
            except MemoryError:
                raise
            except Exception as error:  # it is the user's; a mistake will show again below
                logger.info("%r gets copies on the host, after %s", function, describe(error))
                given = [to_numpy(array) for array in arguments()]
        with UserCode():
            return function(*given)

    def is_complex(self, x: Array) -> bool:
        return x.dtype in (self.xp.complex128, self.xp.complex64)

    def cast(self, x: Array, dtype: DType) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def joined(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        """Concatenate real and complex arrays."""
        if len(arrays) == 1:
            return arrays[0]
        dtype = self.xp.result_type(*arrays)
        return self.xp.concat([self.cast(array, dtype) for array in arrays], axis=axis)

    def safe_divisor(self, sizes: Array) -> Array:
        """`sizes` with ones in place of zeros."""
        return self.xp.where(sizes == 0, self.xp.ones_like(sizes), sizes)

    def peaks(self, columns: Array) -> Array:
        """The largest modulus in each column."""
        xp = self.xp
        n, m = columns.shape
        sizes = xp.abs(columns)
        if n >= 256 and m < 64:  # rows side by side make the inner loop long
            folded = xp.max(xp.reshape(sizes[: n - n % 64, :], (-1, 64 * m)), axis=0)
            sizes = xp.concat([xp.reshape(folded, (64, m)), sizes[n - 64 :, :]])
        return xp.max(sizes, axis=0) if n else self.zeros(m)

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x) else x

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.is_complex(x) else x

    def norm(self, x: Array, axis: int | None = None) -> Array:
        if axis == 0 and x.ndim == 2 and x.shape[1] <= 8:  # too short an inner loop for a sum
            return self.xp.sqrt(self.real(self.xp.linalg.diagonal(self.conj(x).mT @ x)))
        return self.xp.sqrt(self.xp.sum(self.real(self.conj(x) * x), axis=axis))

    def dots(self, a: Array, b: Array) -> Array:
        """Σ a b over the rows, for each column."""
        if a.shape[1] <= 8:  # too short an inner loop for a sum
            return self.xp.linalg.diagonal(self.matmul(a.mT, b))
        return self.xp.sum(a * b, axis=0)

    def take(self, x: Array, indices: Array | slice) -> Array:
        """x[indices] along the first axis, for a slice or indices of any shape."""
        if isinstance(indices, slice):
            return x[indices, ...]
        return x.take(indices, axis=0, mode="wrap")  # CuPy's only mode, and NumPy's fastest

    def take_or_zero(self, x: Array, indices: Array, blanks: Array) -> Array:
        """x[indices], with zeros in the rows `blanks`, whose index is one past the last."""
        if self is not HOST or not x.shape[0]:
            return self.take(self.xp.concat([x, self.zeros((1, x.shape[1]), x.dtype)]), indices)
        rows = self.take(x, indices)  # one pass, where padding would take two
        rows[blanks] = 0
        return rows

    def take_columns(self, x: Array, indices: Array) -> Array:
        return x.take(indices, axis=1, mode="clip")  # twice as fast as with a check of each index

    def repeated(self, x: Array, times: int) -> Array:
        """Repeat each entry along the last axis."""
        spread = self.xp.broadcast_to(x[..., None], (*x.shape, times))
        return self.xp.reshape(spread, (*x.shape[:-1], x.shape[-1] * times))

    def take_samples(self, x: Array, samples: np.ndarray) -> Array:
        """x[..., samples], for host indices. Consecutive ones give a view."""
        first = int(samples[0])
        if samples.tolist() == list(range(first, first + len(samples))):
            return x[..., first : first + len(samples)]
        return self.xp.take(x, self.asarray(samples), axis=x.ndim - 1)

    def by_sample(
        self, operation: Callable[[Array, Array], Array], columns: Array, factors: Array
    ) -> Array:
        """Apply `operation` to columns (n, m × samples) and their samples' factors (n, samples)."""
        grouped = self.xp.reshape(columns, (columns.shape[0], -1, factors.shape[1]))
        return self.xp.reshape(operation(grouped, factors[:, None, :]), columns.shape)

    def to_samples(self, columns: Array, samples: int) -> Array:
        """Turn columns (n, m × samples), whose faster index is the sample, to (samples, n, m)."""
        grouped = self.xp.reshape(columns, (columns.shape[0], columns.shape[1] // samples, samples))
        return self.xp.permute_dims(grouped, (2, 0, 1))

    def from_samples(self, blocks: Array) -> Array:
        """The inverse of `to_samples`."""
        samples, n, m = blocks.shape
        return self.xp.reshape(self.xp.permute_dims(blocks, (1, 2, 0)), (n, m * samples))

    def matmul(self, a: Array, b: Array) -> Array:
        """a @ b without making a complex copy of a real `a`, which is the large one."""
        xp = self.xp
        if self.is_complex(b) and not self.is_complex(a):
            n = b.shape[-1]
            both = a @ xp.concat([xp.real(b), xp.imag(b)], axis=-1)
            return both[..., :n] + 1j * both[..., n:]
        return a @ b

    def matmul_into(self, a: Array, b: Array, out: Array) -> None:
        self.xp.matmul(a, b, out=out)

    def solve(self, a: Array, b: Array) -> Array:
        """Solve a batch (n, k, k) for (n, k, m). A singular member quietly gives NaN or inf."""
        try:
            return np.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            with np.errstate(all="ignore"):
                singular = (np.linalg.slogdet(a).sign == 0)[:, None, None]
            regular = np.linalg.solve(np.where(singular, np.eye(a.shape[-1]), a), b)
            return np.where(singular, np.nan, regular)

    def inverse(self, a: Array) -> Array:
        return self.solve(a, self.xp.broadcast_to(self.eye(a.shape[-1], a.dtype), a.shape))

    def triangular_factor(self, a: Array) -> Array:
        """The factor R of a = QR."""
        from scipy.linalg import get_lapack_funcs

        size = min(a.shape)
        if not size:
            return a[:size, :]
        # The recursive routine is several times faster on a tall matrix.
        return np.triu(get_lapack_funcs("geqrt", (a,))(min(size, 32), a)[0][:size])

    # Work in pieces

    def memory(self) -> int:
        """The bytes that a job could have at most."""
        known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 1 << 34

    def versions(self) -> dict[str, str]:
        """The name and memory of the device, and the version of its driver."""
        return {}

    def working_bytes(self) -> int:
        """The memory that one chunk of samples may use in all."""
        return 1 << 25

    def chunk_bytes(self) -> int:
        """Working memory for one piece of a batch: within the cache, yet long enough per call."""
        return 1 << 22

    def chunks(self, n: int, bytes_each: int, at_least: int = 1, multiple: int = 1) -> list[slice]:
        """Cut range(n) into slices whose items together take about `chunk_bytes`."""
        step = max(at_least, self.chunk_bytes() // max(1, bytes_each))
        step += -step % multiple
        return [slice(start, min(start + step, n)) for start in range(0, n, step)]

    def run_all(
        self, work: Callable[[Item], Result], items: Sequence[Item], are_long: bool = False
    ) -> list[Result]:
        """Do independent pieces of work, in any order."""
        return threads.run_all(work, items, are_long)

    def fill(
        self,
        compute: Callable[[slice], Array],
        n: int,
        bytes_each: int,
        by_column: bool = False,
        multiple: int = 1,
    ) -> Array:
        """Concatenate compute(chunk) over chunks of range(n), in bounded memory.

        `by_column` stores a matrix as it is computed when the chunks are transposed views. Each
        chunk starts at a `multiple`.
        """
        first, *rest = self.chunks(n, bytes_each, 8, multiple) or [slice(0, 0)]
        if not rest:
            return compute(first)
        with threads.one_blas_thread():
            head = compute(first)
        if by_column:
            out = self.empty((head.shape[1], n), head.dtype).mT
        else:
            out = self.empty((n, *head.shape[1:]), head.dtype)
        out[first, ...] = head
        wider = []

        def work(chunk: slice) -> None:
            values = compute(chunk)
            if self.is_complex(values) and not self.is_complex(out):
                wider.append((chunk, values))
            else:
                out[chunk, ...] = self.cast(values, out.dtype)

        self.run_all(work, rest)
        if wider:  # np.emath.sqrt and the like turn complex only where they must
            out = self.cast(out, wider[0][1].dtype)
            for chunk, values in wider:
                out[chunk, ...] = values
        return out

    # Sparse matrices, always CSR

    def csr(self, data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Sparse:
        return self.sparse_module.csr_array((data, indices, indptr), shape=shape)

    def in_order(self, matrix: Sparse) -> Sparse:
        """Mark a matrix as sorted and without duplicates, which spares libraries the check."""
        return matrix

    def sparse(self, matrix: Sparse | tuple[int, int]) -> Sparse:
        """A copy of a SciPy matrix on the device, sorted so that no library sorts it later."""
        host = scipy.sparse.csr_array(matrix, copy=True)
        host.sum_duplicates()
        index = np.int32 if max(host.nnz, *host.shape) < 2**31 else np.int64
        indices, indptr = (x.astype(index, copy=False) for x in (host.indices, host.indptr))
        data, indices, indptr = map(self.asarray, (host.data, indices, indptr))
        return self.in_order(self.csr(data, indices, indptr, host.shape))

    def parts(self, matrix: Sparse) -> tuple[Array, Array, Array]:
        """The values, column indices and row pointers of a CSR matrix."""
        return matrix.data, matrix.indices, matrix.indptr

    def row_indices(self, matrix: Sparse) -> Array:
        return matrix.tocoo(copy=False).row

    def with_values(self, matrix: Sparse, values: Array) -> Sparse:
        """New values on a pattern that the two matrices then share."""
        return self.csr(values, *self.parts(matrix)[1:], matrix.shape)

    def moduli(self, matrix: Sparse) -> Sparse:
        return self.with_values(matrix, self.xp.abs(self.parts(matrix)[0]))

    def dense(self, matrix: Sparse) -> Array:
        return matrix.toarray()

    def diagonal(self, matrix: Sparse) -> Array:
        return matrix.diagonal()

    def adjoint(self, matrix: Sparse) -> Sparse:
        """The conjugate transpose, to be used in products only: it is not CSR."""
        return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T

    def apply(self, matrix: Sparse, x: Array) -> Array:
        """matrix @ x for a vector or columns."""
        if 0 in matrix.shape or 0 in x.shape:
            return self.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
        return self._apply(matrix, x)

    def _apply(self, matrix: Sparse, x: Array) -> Array:
        width = x.size // len(x) * (1 + (x.dtype.kind == "c" and matrix.dtype.kind != "c"))
        if 1 < width <= 6 and matrix.nnz > 8 * len(x):
            # SciPy's kernel for several columns only pays for many.
            if x.dtype.kind == "c" and matrix.dtype.kind != "c":
                return self._apply(matrix, x.real) + 1j * self._apply(matrix, x.imag)
            return np.stack([matrix @ column for column in x.T], axis=1)
        if x.dtype == np.complex128 and matrix.dtype == np.float64:
            # SciPy would copy the matrix to complex for every product.
            pairs = np.ascontiguousarray(x).reshape(len(x), -1).view(np.float64)
            return (matrix @ pairs).view(np.complex128).reshape(-1, *x.shape[1:])
        return matrix @ x

    def product(self, left: Sparse, right: Sparse) -> Sparse:
        """left @ right, checked on a vector: cuSPARSE can return zeros for a very large product."""
        left = left.tocsr()
        right = right.tocsr()
        result = (left @ right).tocsr()
        x = self.cast(self.arange(right.shape[1]) % 7 + 1, self.xp.float64)
        error = self.apply(result, x) - self.apply(left, self.apply(right, x))
        sizes = self.moduli(left), self.moduli(right)
        if self.norm(error) > 1e-5 * self.norm(self.apply(sizes[0], self.apply(sizes[1], x))):
            raise SolveError(f"a sparse product of shape {result.shape} came back wrong")
        return result

    def block(self, grid: Sequence[Sequence[Sparse | None]]) -> Sparse:
        """Assemble a sparse matrix from a grid of blocks, in which None is zero."""
        if len(grid) == 1 and len(grid[0]) == 1 and grid[0][0] is not None:
            return grid[0][0]
        return self.sparse_module.csr_array(self.sparse_module.bmat(grid, format="csr"))

    def selection(self, columns: Array, n_columns: int) -> Sparse:
        """The matrix whose row i picks entry columns[i]."""
        n = columns.shape[0]
        indptr = self.arange(n + 1, dtype=columns.dtype)
        return self.in_order(self.csr(self.zeros(n) + 1.0, columns, indptr, (n, n_columns)))

    def block_diagonal(self, blocks: Array) -> Sparse:
        """The matrix of a batch (n, rows, columns), whose memory it shares."""
        xp = self.xp
        n, rows, columns = blocks.shape
        index = xp.int32 if n * rows * columns < 2**31 else xp.int64
        first = xp.reshape(self.arange(n * columns, dtype=index), (n, 1, columns))
        indices = self.empty(blocks.shape, index)
        indices[...] = first
        indptr = self.arange(n * rows + 1, dtype=index) * columns
        flat = [xp.reshape(x, (-1,)) for x in (blocks, indices)]
        return self.in_order(self.csr(flat[0], flat[1], indptr, (n * rows, n * columns)))


HOST = Backend()
