"""The CuPy backend. Importing this module needs CuPy; creating the backend needs a GPU."""

from collections.abc import Callable, Sequence

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.scipy.sparse

from .backend import Backend, Item, Result
from .memory import chunk_limit
from .solvers import Solver
from .solvers.cudss import CuDSS
from .solvers.cupyx_linalg import CupyxLinalg
from .types import Array, Sparse


class CudaBackend(Backend):
    """CuPy arrays and cuSPARSE matrices on the current GPU, which is tested on creation."""

    name = "cupy"
    xp = array_api_compat.cupy
    sparse_module = cupyx.scipy.sparse
    sorts_matrices = True
    largest_batched = 256  # beyond it, CuPy loops in Python

    def __init__(self) -> None:
        if not hasattr(self.sparse_module, "csr_array"):
            raise ImportError(f"CuPy {cupy.__version__} is too old; bbgpu needs 14.2 or later")
        self.device_name = f"cuda:{cupy.cuda.runtime.getDevice()}"
        # A driver is not enough: kernels must compile, and cuBLAS and cuSPARSE must load.
        ones = cupy.ones((2, 2))
        total = cupy.sum(self.apply(self.block_diagonal(ones[None]), ones @ ones))
        if float(total) != 16:
            raise RuntimeError("the GPU gave a wrong answer to a 2 x 2 product")

    def device_solvers(self) -> list[type[Solver]]:
        return [CuDSS, CupyxLinalg]

    def synchronize(self) -> None:
        cupy.cuda.runtime.deviceSynchronize()

    def memory(self) -> int:
        return cupy.cuda.runtime.memGetInfo()[1]

    def versions(self) -> dict[str, str]:
        runtime = cupy.cuda.runtime
        return {
            "device": runtime.getDeviceProperties(runtime.getDevice())["name"].decode(),
            "device memory": f"{self.memory() / 1e9:.3g} GB",
            "CUDA driver": str(runtime.driverGetVersion()),
        }

    def working_bytes(self) -> int:
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        if limit:
            free = min(free, limit - pool.used_bytes())
        return max(free, 0) // 2 >> chunk_limit.halvings

    def chunk_bytes(self) -> int:
        return min(self.working_bytes() // 4, 1 << 30)

    def in_order(self, matrix: Sparse) -> Sparse:
        matrix.has_canonical_format = True
        return matrix

    def run_all(
        self, work: Callable[[Item], Result], items: Sequence[Item], are_long: bool = False
    ) -> list[Result]:
        return [work(item) for item in items]

    def take(self, x: Array, indices: Array | slice) -> Array:
        return x[indices, ...] if isinstance(indices, slice) else x.take(indices, axis=0)

    def take_columns(self, x: Array, indices: Array) -> Array:
        return cupy.take(x, indices, axis=1)

    def solve(self, a: Array, b: Array) -> Array:
        dtype = cupy.result_type(a.dtype, b.dtype)
        with cupyx.errstate(linalg="ignore"):
            return cupy.linalg.solve(self.cast(a, dtype), cupy.ascontiguousarray(b, dtype))

    def triangular_factor(self, a: Array) -> Array:
        return cupy.linalg.qr(a, mode="r")

    def _apply(self, matrix: Sparse, x: Array) -> Array:
        return matrix @ x
