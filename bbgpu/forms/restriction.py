"""ZᴴAZ for element matrices A, on all coordinates or on those of vertices and edges alone."""

import numpy as np

from bbgpu.spaces.null_space import NullSpace
from bbgpu.spaces.numbering import Numbering
from bbgpu_backends import HOST, Array, Sparse

from .assembly import Assembler
from .terms import ElementMatrices


def reduced_matrix(
    elements: ElementMatrices,
    test: NullSpace,
    trial: NullSpace,
    *,
    order: Array = None,
    shared: bool = True,
) -> Sparse:
    """The matrix on the coordinates `order`, by default all. Their order must not vary by call.

    Element matrices that are smaller than the space's are those of a condensed system. A `shared`
    result has sorted indices that belong to a cache.
    """
    backend, topology, layout = elements.backend, test.numbering.topology, test.numbering.layout
    if test is not trial:
        broken = backend.block_diagonal(elements.blocks)
        right = backend.product(broken, trial.broken(backend))
        return backend.product(backend.adjoint(test.broken(backend)), right)
    if elements.shape[0] < layout.size:
        layout = layout._replace(interior=0)
    numbering = Numbering.of(topology, layout, backend)
    assembler, key = Assembler.of(numbering), (layout, backend, order is None)
    chosen = slice(None) if order is None else order
    if not test.is_selection:
        basis = test.cached(key, lambda: backend.sparse(test.basis[: numbering.size][:, chosen]))
        return backend.product(
            backend.adjoint(basis), backend.product(assembler.matrix(elements), basis)
        )

    def plan() -> tuple[Array, ...]:
        """Where each value comes from. Later matrices are one gather."""
        host = Assembler.of(Numbering.of(topology, layout, HOST))
        places = np.arange(host.nnz, dtype=host.index_type)
        free = test.free[chosen]
        kept = HOST.csr(places, *host.pattern(), (numbering.size, numbering.size))[free][:, free]
        kept.sort_indices()
        return tuple(map(backend.asarray, HOST.parts(kept)))

    sources, indices, indptr = test.cached(key, plan) if shared else plan()
    size = indptr.shape[0] - 1
    return backend.csr(
        backend.take(assembler.values(elements), sources), indices, indptr, (size, size)
    )
