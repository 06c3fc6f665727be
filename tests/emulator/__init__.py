"""The real CuPy, on a CPU that plays the part of a CUDA device. It is no GPU, and shows no speed.

CuPy's arrays, memory pool, sparse classes and generated kernels are its own; g++ compiles those
kernels. The driver, cuBLAS, cuSPARSE, cuSOLVER, Thrust and cuDSS are stand-ins on NumPy and SciPy.
It needs x86-64 Linux. Once installed, it stays for the life of the process.
"""

import functools
import os


@functools.cache
def install():
    """Call this before anything imports CuPy. Gives the `Device`."""
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB needs nvcc
    from . import native

    native.load_driver()
    from . import blas, solvers, sparse
    from .device import DEVICE

    native.redirect_cupy()
    for library in blas, sparse, solvers:
        library.install()
    return DEVICE
