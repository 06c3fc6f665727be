"""ZᴴAZ for element matrices A, on all free dofs or on those of vertices and edges alone."""

import numpy as np

from bbgpu.constraints.dofmap import DofMap
from bbgpu.constraints.null_space import NullSpace
from bbgpu_backends import HOST, Array, Sparse

from ..terms import ElementMatrices
from .assembly import Assembler


def reduced_matrix(
    elements: ElementMatrices,
    test: NullSpace,
    trial: NullSpace,
    *,
    order: np.ndarray | None = None,
    shared: bool = True,
) -> Sparse:
    """Assemble the matrix on the free dofs `order`, by default all.

    The order must not vary by call.

    Element matrices that are smaller than the space's are those of a condensed system. A `shared`
    result has sorted indices that belong to a cache.
    """
    backend = elements.backend
    topology = test.dofmap.topology
    layout = test.dofmap.layout
    if test is not trial:
        broken = backend.block_diagonal(elements.blocks)
        right = backend.product(broken, trial.broken(backend))
        return backend.product(backend.adjoint(test.broken(backend)), right)
    if elements.shape[0] < layout.size:
        layout = layout._replace(interior=0)
    dofmap = DofMap.of(topology, layout, backend)
    assembler = Assembler.of(dofmap)
    key = (layout, backend, order is None)
    chosen = slice(None) if order is None else order
    if not test.is_selection:
        basis = test.on(backend, order)
        return backend.product(
            backend.adjoint(basis), backend.product(assembler.matrix(elements), basis)
        )

    # The pattern is worked out for whole blocks, and values move in pieces of a block's width.
    block = test.block(shared_only=not layout.interior)
    index = np.int32 if assembler.pattern.nnz < 2**31 else np.int64

    def plan() -> tuple[Array, ...]:
        """Find where each piece comes from in the full matrix, so that later matrices are one
        gather.
        """
        coarse = DofMap.of(topology, layout.in_blocks(block), HOST)
        pattern = Assembler.of(coarse).pattern
        columns = HOST.empty(pattern.nnz, pattern.index_type)
        starts = pattern.pointers()
        pattern.write_indices(columns)
        places = np.arange(len(columns), dtype=index)
        free = test.free[chosen][::block] // block
        kept = HOST.csr(places, columns, starts, (coarse.size, coarse.size))[free][:, free]
        kept.sort_indices()
        if block == 1:
            return tuple(map(backend.asarray, HOST.parts(kept)))
        kept = kept[np.repeat(np.arange(len(free)), block)]
        offsets = (block - 1) * starts[free, None] + np.diff(starts)[free, None] * np.arange(block)
        sources = kept.data + np.repeat(offsets.ravel(), np.diff(kept.indptr))
        runs = np.arange(kept.shape[0], dtype=index).reshape(-1, block)
        indices = runs.take(kept.indices, axis=0).ravel()
        return tuple(map(backend.asarray, (sources, indices, kept.indptr * index(block))))

    sources, indices, indptr = test.cached(key, plan) if shared else plan()
    size = indptr.shape[0] - 1
    xp = backend.xp
    pieces = backend.take(xp.reshape(assembler.values(elements), (-1, block)), sources)
    return backend.in_order(backend.csr(xp.reshape(pieces, (-1,)), indices, indptr, (size, size)))
