"""Static condensation: interiors are eliminated in batches, leaving vertices and edges."""

from collections.abc import Callable

from bbgpu.constraints.dofmap import DofMap
from bbgpu.constraints.expansion import Expansion
from bbgpu.forms.terms import ElementMatrices
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array

from .schur import BlockFactors, schur_step


def can_condense(dofs: FreeDofs) -> bool:
    return len(dofs.spaces) == 1 and not dofs.n_border and dofs.null_spaces[0].leaves_interiors_free


class Condensation:
    """The eliminated interiors, and the skeleton: the dofs of vertices and edges, in dissection
    order.
    """

    def __init__(self, dofs: FreeDofs, interiors: BlockFactors | None) -> None:
        self.dofs = dofs
        self.backend = dofs.backend
        self.interiors = interiors
        self.null_space = dofs.null_spaces[0]
        layout = dofs.spaces[0].layout
        topology = self.null_space.dofmap.topology
        self.dofmap = DofMap.of(topology, layout._replace(interior=0), self.backend)
        self.size = self.null_space.n_shared
        self.order = dofs.order(shared_only=True)
        self.permutation, self.inverse_permutation = dofs.permutation(shared_only=True)
        self.expansion = self.null_space.cached(
            ("skeleton", self.backend),
            lambda: Expansion(self.null_space, self.dofmap, self.order),
        )

    def solve(
        self, rhs: Array, solve_skeleton: Callable[[Array], Array], adjoint: bool = False
    ) -> Array:
        """Condense the loads, solve on the skeleton, and recover the interiors."""
        backend = self.backend
        xp = self.backend.xp
        m = rhs.shape[1]
        reduced = backend.take(rhs, self.permutation)
        if self.interiors is None:
            return backend.take(solve_skeleton(reduced), self.inverse_permutation)
        inverse, extension, condensed = (
            self.interiors.adjoint(backend) if adjoint else self.interiors
        )
        loads = xp.reshape(rhs[self.size :, :], (*inverse.shape[:2], m))
        inside = backend.matmul(inverse, loads)
        if not self.size:
            return xp.reshape(inside, (-1, m))
        skeleton = solve_skeleton(
            reduced - self.expansion.scatter(backend.matmul(condensed, loads))
        )
        inside = inside - backend.matmul(extension, self.expansion.gather(skeleton))
        return backend.joined(
            [backend.take(skeleton, self.inverse_permutation), xp.reshape(inside, (-1, m))]
        )


def condense(operator: Operator) -> tuple[Condensation, ElementMatrices] | None:
    """Eliminate the interiors, and give the Schur complements; or None if a block is singular."""
    backend = operator.backend
    xp = operator.backend.xp
    elements = operator.parts[0, 0]
    layout = operator.dofs.spaces[0].layout
    n = elements.n_triangles
    if not layout.interior:
        return Condensation(operator.dofs, None), elements
    i = layout.interior
    k = layout.rim
    blocks = elements.in_chunks()
    inverse, extension, schur = (
        backend.empty((n, *s), elements.dtype) for s in ((i, i), (i, k), (k, k))
    )
    condensed = extension.mT if elements.symmetric else backend.empty((n, k, i), elements.dtype)

    def eliminate(chunk: slice) -> bool:
        part, schur[chunk, ...] = schur_step(
            backend, blocks(chunk), slice(k, None), slice(k), elements.symmetric
        )
        inverse[chunk, ...] = part.inverse
        extension[chunk, ...] = part.extension
        if not elements.symmetric:
            condensed[chunk, ...] = part.condensed
        return bool(xp.all(xp.isfinite(part.inverse)))

    if not all(backend.run_all(eliminate, backend.chunks(n, 24 * layout.size**2))):
        return None
    condensation = Condensation(operator.dofs, BlockFactors(inverse, extension, condensed))
    return condensation, ElementMatrices.of_blocks(backend, schur, elements.symmetric)
