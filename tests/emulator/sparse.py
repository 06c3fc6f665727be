"""A stand-in for cuSPARSE. The first argument of most functions is a handle."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from .device import DATA_TYPES, DEVICE, LETTERS, matrices, replace_module, store, vector

VERSION = 12603
INDEX_TYPES = {2: "i4", 3: "i8"}
CONSTANTS = {
    "CUSPARSE_INDEX_32I": 2,
    "CUSPARSE_INDEX_64I": 3,
    "CUSPARSE_OPERATION_TRANSPOSE": 1,
    "CUSPARSE_OPERATION_CONJUGATE_TRANSPOSE": 2,
}


@dataclass
class Described:
    """A CSR matrix as the library knows it."""

    rows: int
    columns: int
    nnz: int
    indptr: int
    indices: int
    data: int
    pointer_type: int = 2
    index_type: int = 2
    base: int = 0
    data_type: int = 1
    product: object = None  # that is to be written into it

    def viewed(self):
        matrix, index = (
            scipy.sparse.csr_array((self.rows, self.columns)),
            INDEX_TYPES[self.index_type],
        )
        matrix.data = vector(self.data, self.nnz, DATA_TYPES[self.data_type])
        matrix.indices = vector(self.indices, self.nnz, index)
        matrix.indptr = vector(self.indptr, self.rows + 1, index)
        matrix.check_format(full_check=True)
        return matrix


def _pattern(matrix):
    return scipy.sparse.csr_array(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
    )


def _on_pattern(pattern, values):
    """Unlike SciPy, the library keeps the entries that cancel."""
    pattern.sort_indices()
    places = pattern.tocoo()
    pattern.data = values[places.row, places.col] if pattern.nnz else pattern.data
    return pattern


def times_dense(_, op_a, op_b, alpha, a, b, beta, out, *options):
    assert vector(alpha, 1, out.dtype)[0] == 1 and vector(beta, 1, out.dtype)[0] == 0
    out[...] = (a.viewed().T if op_a else a.viewed()) @ (b.T if op_b else b)


def times_sparse(_, op_a, op_b, alpha, a, b, beta, out, *options):
    left, right = a.viewed(), b.viewed()
    out.product = _on_pattern(_pattern(left) @ _pattern(right), left @ right)
    if DEVICE.faults.get("sparse product"):
        out.product.data[:] = 0
    return 8


def product_size(matrix, *pointers):
    for pointer, size in zip(pointers, (*matrix.product.shape, matrix.product.nnz), strict=True):
        store(pointer, [size], "i8")


def write_product(matrix, indptr, indices, data):
    product, index = matrix.product, INDEX_TYPES[matrix.index_type]
    store(indptr, product.indptr, index)
    store(indices, product.indices, index)
    store(data, product.data, DATA_TYPES[matrix.data_type])


def _csr(m, n, nnz, indptr, indices, values):
    return scipy.sparse.csr_array((values, vector(indices, nnz), vector(indptr, m + 1)), (m, n))


def sum_size(_, m, n, *arguments):
    terms = arguments[1:4], arguments[5:8]
    first, second = (_csr(m, n, *term, np.ones(term[0])) for term in terms)
    store(arguments[9], (total := first + second).indptr)
    store(arguments[10], [total.nnz])


def write_sum(dtype, _, m, n, *arguments):
    first, second = (
        _csr(m, n, nnz, indptr, indices, vector(factor, 1, dtype) * vector(data, nnz, dtype))
        for factor, _, nnz, data, indptr, indices in (arguments[:6], arguments[6:12])
    )
    total = _on_pattern(_pattern(first) + _pattern(second), first + second)
    store(arguments[13], total.data, dtype)
    store(arguments[15], total.indices)


def _rows(indptr, m):
    return np.repeat(np.arange(m), np.diff(vector(indptr, m + 1)))


def _reorder(order, *pointers):
    for pointer in pointers:
        store(pointer, vector(pointer, len(order))[order])


def sort_csr(_, m, n, nnz, descriptor, indptr, indices, permutation, buffer):
    _reorder(np.lexsort((vector(indices, nnz), _rows(indptr, m))), indices, permutation)


def sort_coo(by_row, _, m, n, nnz, rows, columns, permutation, buffer):
    keys = vector(rows, nnz), vector(columns, nnz)
    _reorder(np.lexsort(keys[::-1] if by_row else keys), rows, columns, permutation)


def transpose(
    _, m, n, nnz, data, indptr, indices, new_data, new_indptr, new_indices, kind, *options
):
    other = Described(m, n, nnz, indptr, indices, data, data_type=kind).viewed().tocsc()
    store(new_data, other.data, DATA_TYPES[kind])
    store(new_indptr, other.indptr)
    store(new_indices, other.indices)


def gather(_, dense, sparse):
    indices, values = sparse
    values[:] = dense[indices]


def to_dense(_, matrix, out, *options):
    out[...] = matrix.viewed().toarray()


def install():
    calls = {
        "spMV": lambda handle, operation, *rest: times_dense(handle, operation, 0, *rest),
        "spMM": times_dense,
        "spGEMM_compute": times_sparse,
        "xcsrgeam2Nnz": sum_size,
        "xcsrsort": sort_csr,
        "xcoosortByRow": partial(sort_coo, True),
        "xcoosortByColumn": partial(sort_coo, False),
        "csr2cscEx2": transpose,
        "gather": gather,
        "sparseToDense": to_dense,
        "createIdentityPermutation": lambda _, n, out: store(out, np.arange(n)),
        "xcsr2coo": lambda _, indptr, nnz, m, out, base: store(out, _rows(indptr, m)),
        "xcoo2csr": lambda _, rows, nnz, m, out, base: store(
            out, np.searchsorted(vector(rows, nnz), np.arange(m + 1))
        ),
    }
    calls |= {f"{letter}csrgeam2": partial(write_sum, dtype) for letter, dtype in LETTERS.items()}
    replace_module(
        "cupy_backends.cuda.libs.cusparse",
        calls,
        createCsr=Described,
        createDnVec=lambda n, data, kind: vector(data, n, DATA_TYPES[kind]),
        createDnMat=lambda m, n, ld, data, kind, _: matrices(data, (m, n), ld, DATA_TYPES[kind])[0],
        createSpVec=lambda n, nnz, indices, data, index, base, kind: (
            vector(indices, nnz, INDEX_TYPES[index]),
            vector(data, nnz, DATA_TYPES[kind]),
        ),
        spGEMM_workEstimation=lambda *_: 8,
        spGEMM_copy=lambda *_: None,
        spMatGetSize=product_size,
        csrSetPointers=write_product,
        getVersion=lambda _: VERSION,
        get_build_version=lambda: VERSION,
        is_cuda_python_build=lambda: False,
        CuSparseError=type("CuSparseError", (RuntimeError,), {}),
        **dict.fromkeys(["csrGet", "dnVecGet", "dnMatGet", "spVecGet"]),
        **CONSTANTS,
    )
