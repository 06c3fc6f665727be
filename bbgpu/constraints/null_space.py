"""A sparse basis of the conforming unknowns that meet further homogeneous conditions."""

import math

import numpy as np
import scipy.sparse

from bbgpu.core.caching import Cached, frozen, frozen_copy
from bbgpu_backends import HOST, Backend, Sparse, to_numpy

from .dofmap import DofMap


class NullSpace(Cached):
    """A basis on the host: conforming = basis @ x, where x holds the unknowns `free`."""

    def __init__(self, dofmap: DofMap, free: np.ndarray, basis: Sparse | None = None) -> None:
        """Without a `basis`, the unknowns that are not free are zero."""
        self.dofmap = dofmap
        self.free = frozen(free)
        self.size = len(free)
        self.is_selection = basis is None
        self.is_everything = self.is_selection and self.size == dofmap.size
        self._basis = None if basis is None else frozen_copy(basis)

    @staticmethod
    def selection(dofmap: DofMap, fixed: np.ndarray) -> "NullSpace":
        """The null space in which the dofs `fixed` are zero.

        It holds no geometry, so it and all that is cached on it serve a whole geometry sweep.
        """

        def compute() -> NullSpace:
            return NullSpace(dofmap, np.delete(np.arange(dofmap.size), fixed))

        return dofmap.cached(("fixed", fixed.tobytes()), compute)

    @property
    def basis(self) -> Sparse:
        if self._basis is not None:
            return self._basis
        return self.cached("basis", lambda: HOST.selection(self.free, self.dofmap.size).T.tocsr())

    def on(self, backend: Backend, order: np.ndarray | None = None) -> Sparse:
        """The basis, or its columns `order`. If these are the shared ones, so are its rows."""
        return self.cached(
            (backend, None if order is None else to_numpy(order).tobytes()),
            lambda: backend.sparse(self.basis if order is None else self.ordered(order)),
        )

    def ordered(self, order: np.ndarray) -> Sparse:
        n_rows = self.dofmap.size if len(order) == self.size else self.dofmap.first_interior
        return self.basis[:n_rows][:, order]

    def broken(self, backend: Backend) -> Sparse:
        """Z, which maps free dofs to broken coefficients."""
        spread = DofMap.of(self.dofmap.topology, self.dofmap.layout, backend).spread
        return backend.product(spread, self.on(backend))

    @property
    def determining(self) -> np.ndarray:
        """One broken coefficient for each free dof: the rows in which Z is the identity."""
        owner = np.empty(self.dofmap.size, int)
        owner[self.dofmap.unknowns.ravel()] = np.arange(self.dofmap.n_broken)
        return owner[self.free]

    @property
    def n_shared(self) -> int:
        """The number of free dofs on vertices and edges, which come first."""
        return int(np.searchsorted(self.free, self.dofmap.first_interior))

    @property
    def leaves_interiors_free(self) -> bool:
        """Whether no condition involves an interior unknown, so that these can be condensed."""
        n_interior = self.dofmap.size - self.dofmap.first_interior
        if self.size - self.n_shared != n_interior:
            return False
        return self.is_selection or self.basis[:, self.n_shared :].nnz == n_interior

    def block(self, shared_only: bool = False) -> int:
        """The length of the aligned runs in which free dofs come, each on one mesh entity."""

        def compute() -> int:
            layout = self.dofmap.layout
            size = math.gcd(layout.vertex, layout.edge, 0 if shared_only else layout.interior)
            free = self.free[: self.n_shared if shared_only else None]
            if not self.is_selection or size < 2 or len(free) % size:
                return 1
            first = free[::size]
            last = free[size - 1 :: size]
            return 1 if (first % size).any() or (last - first >= size).any() else size

        return self.cached(("block", shared_only), compute)

    def supports(self, shared_only: bool = False, block: int = 1) -> Sparse:
        """A matrix whose row i marks the triangles on which free dof `block` × i lives."""
        layout = self.dofmap.layout
        topology = self.dofmap.topology
        coarse = DofMap.of(topology, layout.in_blocks(block, not shared_only), HOST)
        n, k = coarse.unknowns.shape
        pattern = (
            np.ones(n * k, bool),
            coarse.unknowns.ravel(),
            np.arange(n + 1, dtype=np.int32) * k,
        )
        touched = scipy.sparse.csr_array(pattern, shape=(n, coarse.size))
        size = self.n_shared if shared_only else self.size
        if self.is_selection:
            return touched.T.tocsr()[self.free[:size:block] // block]
        return (touched @ abs(self.basis[: coarse.size, :size])).T.tocsr()
