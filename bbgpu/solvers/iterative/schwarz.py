"""Schwarz on vertex patches with a lowest-order coarse solve, for the condensed system."""

import numpy as np

from bbgpu.forms.sparse.restriction import reduced_matrix
from bbgpu.spaces import H1, Constraints, HCurl, HDiv, Operand, SpaceData
from bbgpu.spaces.complexes import reduced_map
from bbgpu.spaces.conditions import homogeneous
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.equations import MatrixEquations
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu.systems.properties import is_hermitian
from bbgpu_backends import (
    HOST,
    Array,
    Origin,
    SolveError,
    SolverChain,
    Sparse,
    SparseInverse,
    Structure,
    to_numpy,
)

from ..direct.condensation import Condensation, can_condense, condense


def _lowest_order(space: SpaceData) -> SpaceData:
    if not space.has_vector_trace:
        return H1(space.mesh, 1, components=space.components, backend=space.backend)
    family = HCurl if isinstance(space, HCurl) else HDiv
    return family(space.mesh, 0, trimmed=True, backend=space.backend)


class Schwarz:
    """An additive Schwarz preconditioner on vertex patches, between two coarse corrections."""

    def __init__(self, operator: Operator, chain: SolverChain) -> None:
        self.backend = operator.backend
        dofs = operator.dofs
        space = dofs.spaces[0]
        if not can_condense(dofs) or not space.layout.rim or not space.is_numbered:
            raise ValueError(
                "this method is for one H1, H(curl) or H(div) space, without smoothness or own rows"
            )
        if not is_hermitian(operator.parts):
            raise SolveError("this method needs a symmetric or Hermitian positive definite form")
        condensed = condense(operator)
        if condensed is None:
            raise SolveError("the interior block of a triangle is singular")
        self.condensation, self.schur = condensed
        self.coarse: Factorization | None = None
        if self.condensation.size:
            null_space = self.condensation.null_space
            matrix = reduced_matrix(
                self.schur, null_space, null_space, order=self.condensation.order
            )
            self._invert_patches(self.condensation, matrix)
            self._invert_coarse(operator, matrix, chain)

    @property
    def origin(self) -> Origin:
        without_coarse = Origin("cg", "dense", self.backend.device_name, 0)
        return self.coarse.inverse.origin if self.coarse else without_coarse

    @property
    def sparse(self) -> SparseInverse | None:
        return self.coarse.inverse.sparse if self.coarse else None

    def _invert_coarse(self, operator: Operator, matrix: Sparse, chain: SolverChain) -> None:
        """Factorize the Galerkin matrix of the lowest-order space."""
        backend = self.backend
        fine = operator.dofs.constraints[0]
        condensation = self.condensation
        coarse = FreeDofs([Constraints(_lowest_order(fine.space), homogeneous(fine.bc))])
        if not coarse.size:
            return
        operand = Operand.of(coarse.spaces[0])
        embedding = reduced_map(operand, coarse.null_spaces[0], fine.space, condensation.null_space)
        self.prolongation = backend.sparse(embedding[condensation.order][:, coarse.order()])
        self.images = backend.product(matrix, self.prolongation)
        galerkin = MatrixEquations(
            backend, backend.product(backend.adjoint(self.prolongation), self.images)
        )
        scales = (galerkin.equilibration.left, galerkin.equilibration.right)
        structure = Structure(operator.symmetric, True)
        self.coarse = Factorization(
            galerkin, chain.inverses("cg", galerkin.matrix, scales, structure), chain
        ).probed()

    def _invert_patches(self, condensation: Condensation, matrix: Sparse) -> None:
        """Invert the matrix on each vertex patch, in one batch for each size of patch."""
        backend = self.backend
        xp = self.backend.xp
        topology = condensation.dofmap.topology
        layout = condensation.dofmap.layout
        # A vertex's patch is its own unknowns and those of its edges.
        own = np.repeat(np.arange(topology.n_vertices), layout.vertex)
        ends = [
            np.concatenate([own, np.repeat(topology.vertex_rank[end], layout.edge)])
            for end in topology.edges.T
        ]
        near = HOST.selection(ends[0], topology.n_vertices) + HOST.selection(
            ends[1], topology.n_vertices
        )
        basis = condensation.null_space.ordered(condensation.order)
        patches = (near.T @ abs(basis)).tocsr()
        # Entry numbers start from one, so that a gap in the pattern picks the zero in front.
        values, indices, indptr = backend.parts(matrix)
        numbers = HOST.csr(
            np.arange(1, values.shape[0] + 1), to_numpy(indices), to_numpy(indptr), matrix.shape
        )
        values = xp.concat([backend.zeros(1, values.dtype), values])
        sizes = np.diff(patches.indptr)
        self.patches = []
        members = []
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
        backend = self.backend
        m = residual.shape[1]
        local = [
            backend.xp.reshape(backend.matmul(inverses, backend.take(residual, table)), (-1, m))
            for table, inverses in self.patches
        ]
        return backend.apply(self.overlap, backend.joined(local))

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """The preconditioner for the whole system."""
        if not self.condensation.size and self.condensation.interiors is None:
            return rhs
        return self.condensation.solve(rhs, self.on_skeleton)

    def apply_schur(self, x: Array) -> Array:
        expansion = self.condensation.expansion
        return expansion.scatter(self.schur.apply(expansion.gather(x)))

    def on_skeleton(self, residual: Array) -> Array:
        if self.coarse is None:
            return self._smooth(residual)
        apply = self.backend.apply
        adjoint = self.backend.adjoint
        restricted = apply(adjoint(self.prolongation), residual)
        fine = self._smooth(residual - apply(self.images, self.coarse(restricted)))
        return fine + apply(
            self.prolongation, self.coarse(restricted - apply(adjoint(self.images), fine))
        )
