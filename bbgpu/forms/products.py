"""Products of a form with columns of conforming coefficients, one for each sample."""

import numpy as np

from bbgpu.constraints.dofmap import DofMap
from bbgpu_backends import Array, Backend, Sparse, job_size

from .terms import ElementMatrices

USES = 30  # that a form in a loop is taken to have


def sparse_product(backend: Backend, matrix: Sparse, x: Array) -> Array:
    """Multiply by one sparse matrix: with a kernel, if the columns fill its vectors."""
    kernels = backend.kernels(matrix.nnz * x.shape[1] * USES) if x.shape[1] > 1 else None
    is_real = not backend.is_complex(x) and matrix.dtype == np.float64
    if kernels and is_real and x.shape[1] % kernels.lanes(float) == 0:
        values, indices, starts = backend.parts(matrix)
        return kernels.sparse_product(starts, indices, np.asarray(values)[None], x)
    return backend.apply(matrix, x)


def element_product(elements: ElementMatrices, test: DofMap, trial: DofMap, x: Array) -> Array:
    """Multiply by the matrices of a chunk, triangle by triangle."""
    backend = elements.backend
    kernels = backend.kernels(job_size(elements.n_triangles, elements.shape[0]))
    dtype = complex if elements.is_complex or backend.is_complex(x) else float
    if kernels and elements.suits_kernels and elements.samples % kernels.lanes(dtype) == 0:
        factors, reference = elements.factored()
        tables = test.unknowns, trial.unknowns
        return kernels.product(tables, test.size, backend.cast(factors, dtype), reference, x)
    return test.scatter(elements.apply(trial.gather(x)))
