"""Schwarz on vertex patches with a lowest-order coarse solve, for the condensed system."""

from typing import Any

import numpy as np

from bbgpu.spaces import H1, Dirichlet, Space
from bbgpu.spaces.complexes import reduced_map
from bbgpu.spaces.conditions import as_conditions
from bbgpu_backends import HOST, Array, SolveError, SolverChain, Sparse, to_numpy

from .condensation import Condensation
from .coordinates import Coordinates, joined
from .direct import checked, invert_matrix


def homogeneous(bc: Any) -> list[Any]:
    """The conditions without their data, for another space of the same de Rham sequence."""
    return [Dirichlet(on=c.on) if isinstance(c, Dirichlet) else c for c in as_conditions(bc)]


def _lowest_order(space: Space) -> Space:
    if isinstance(space, H1):
        return H1(space.mesh, 1, components=space.components, backend=space.backend)
    family: Any = type(space)
    return family(space.mesh, 0, trimmed=True, backend=space.backend)


class Schwarz:
    """All patches of one size are one batched product; the coarse solve brackets their sum."""

    def __init__(
        self, condensation: Condensation, bc: Any, chain: SolverChain, symmetric: bool
    ) -> None:
        self.backend = backend = condensation.backend
        self.coarse = None
        if not condensation.size:
            return
        matrix = condensation.matrix()
        self._invert_patches(condensation, matrix)
        space = condensation.coordinates.spaces[0]
        coarse = Coordinates([_lowest_order(space)._reduction(homogeneous(bc))])
        if coarse.size:
            embedding = reduced_map(
                coarse.spaces[0].operand, coarse.null_spaces[0], space, condensation.null_space
            )
            self.prolongation = backend.sparse(embedding[condensation.order][:, coarse.order()])
            self.images = backend.product(matrix, self.prolongation)
            galerkin = backend.product(backend.adjoint(self.prolongation), self.images)
            self.coarse = checked(invert_matrix(chain, galerkin, symmetric=symmetric, ordered=True))

    def _invert_patches(self, condensation: Condensation, matrix: Sparse) -> None:
        backend, xp = self.backend, self.backend.xp
        topology, layout = condensation.numbering.topology, condensation.numbering.layout
        # A vertex's patch is its own unknowns and those of its edges.
        own = np.repeat(np.arange(topology.n_vertices), layout.vertex)
        ends = [
            np.concatenate([own, np.repeat(topology.vertex_rank[end], layout.edge)])
            for end in topology.edges.T
        ]
        near: Sparse = sum(HOST.selection(end, topology.n_vertices) for end in ends)
        basis = condensation.null_space.basis[: near.shape[0]][:, condensation.order]
        patches = (near.T @ abs(basis)).tocsr()
        # Entry numbers start from one, so that a gap in the pattern picks the zero in front.
        values, indices, indptr = backend.parts(matrix)
        numbers = HOST.csr(
            np.arange(1, values.shape[0] + 1), to_numpy(indices), to_numpy(indptr), matrix.shape
        )
        values = xp.concat([backend.zeros(1, values.dtype), values])
        sizes, self.patches, members = np.diff(patches.indptr), [], []
        for size in np.unique(sizes[sizes > 0]):
            table = patches.indices[patches.indptr[:-1][sizes == size, None] + np.arange(size)]
            rows, columns = np.broadcast_arrays(table[:, :, None], table[:, None, :])
            places = np.asarray(numbers[rows.ravel(), columns.ravel()]).reshape(rows.shape)
            inverses = backend.inverse(backend.take(values, backend.asarray(places)))
            if not bool(xp.all(xp.isfinite(inverses))):
                raise SolveError(
                    "a vertex patch is singular: this method needs a positive definite form"
                )
            self.patches.append((backend.asarray(table), inverses))
            members.append(table.ravel())
        self.overlap = backend.sparse(HOST.selection(np.concatenate(members), matrix.shape[0]).T)

    def _smooth(self, residual: Array) -> Array:
        backend, m = self.backend, residual.shape[1]
        local = [
            backend.xp.reshape(backend.matmul(inverses, backend.take(residual, table)), (-1, m))
            for table, inverses in self.patches
        ]
        return backend.apply(self.overlap, joined(backend, local))

    def __call__(self, residual: Array) -> Array:
        if self.coarse is None:
            return self._smooth(residual)
        apply, adjoint = self.backend.apply, self.backend.adjoint
        restricted = apply(adjoint(self.prolongation), residual)
        fine = self._smooth(residual - apply(self.images, self.coarse(restricted)))
        return fine + apply(
            self.prolongation, self.coarse(restricted - apply(adjoint(self.images), fine))
        )
