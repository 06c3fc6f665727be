"""Static condensation: interiors are eliminated in batches, leaving vertices and edges."""

from collections.abc import Callable

import numpy as np

from bbgpu.forms.restriction import reduced_matrix
from bbgpu.forms.terms import ElementMatrices
from bbgpu.spaces.expansion import Expansion
from bbgpu.spaces.numbering import Numbering
from bbgpu_backends import Array, SolveError, Sparse

from .coordinates import Coordinates, joined
from .operator import Operator


def can_condense(coordinates: Coordinates) -> bool:
    return (
        len(coordinates.spaces) == 1
        and not coordinates.n_border
        and coordinates.null_spaces[0].leaves_interiors_free
    )


class Condensation:
    """The skeleton is the vertices' and edges' coordinates, in nested dissection order."""

    def __init__(self, operator: Operator) -> None:
        self.backend = backend = operator.backend
        self.coordinates, xp = operator.coordinates, backend.xp
        self.null_space, layout = self.coordinates.null_spaces[0], self.coordinates.spaces[0].layout
        topology = self.null_space.numbering.topology
        self.numbering = Numbering.of(topology, layout._replace(interior=0), backend)
        self.size, self.n_interior = self.null_space.n_shared, layout.interior
        self.order = self.coordinates.order(shared_only=True)
        self.permutation = self.coordinates.permutation(shared_only=True)
        self.expansion = self.null_space.cached(
            ("skeleton", backend), lambda: Expansion(self.null_space, self.numbering, self.order)
        )
        self.schur = elements = operator.parts[0, 0]
        if not layout.interior:
            return
        rim, n, dtype = layout.rim, topology.n_triangles, elements.dtype
        blocks = elements.in_chunks()
        # [A_ii⁻¹ A_ib, A_ii⁻¹], from one stable solve: forming the first from the second would
        # swamp the mass term of a fine H(curl) problem.
        solved = backend.empty((n, layout.interior, layout.size), dtype)
        self.extension, self.interior_inverse = solved[:, :, :rim], solved[:, :, rim:]
        self.condensed = (  # A_bi A_ii⁻¹
            self.extension.mT
            if elements.symmetric
            else backend.empty((n, rim, layout.interior), dtype)
        )
        schur, unit = backend.empty((n, rim, rim), dtype), backend.eye(layout.interior, dtype)

        def eliminate(chunk: slice) -> None:
            a = blocks(chunk)
            units = xp.broadcast_to(unit, (a.shape[0], *unit.shape))
            part = backend.solve(a[:, rim:, rim:], xp.concat([a[:, rim:, :rim], units], axis=2))
            if not bool(xp.all(xp.isfinite(part))):
                raise SolveError("the interior block of a triangle is singular")
            solved[chunk, ...] = part
            with np.errstate(all="ignore"):
                schur[chunk, ...] = a[:, :rim, :rim]
                schur[chunk, ...] -= a[:, :rim, rim:] @ part[:, :, :rim]
                if not elements.symmetric:
                    self.condensed[chunk, ...] = a[:, :rim, rim:] @ part[:, :, rim:]

        backend.run_all(eliminate, backend.chunks(n, 24 * layout.size**2))
        self.schur = ElementMatrices.of_blocks(backend, schur, elements.symmetric)

    def matrix(self) -> Sparse:
        return reduced_matrix(self.schur, self.null_space, self.null_space, order=self.order)

    def apply(self, x: Array) -> Array:
        """The Schur complement, triangle by triangle."""
        return self.expansion.scatter(self.schur.apply(self.expansion.gather(x)))

    def solve(self, rhs: Array, solve_skeleton: Callable[[Array], Array]) -> Array:
        backend, xp, m = self.backend, self.backend.xp, rhs.shape[1]
        reduced = backend.take(rhs, self.permutation[0])
        if not self.n_interior:
            return backend.take(solve_skeleton(reduced), self.permutation[1])
        loads = xp.reshape(rhs[self.size :, :], (-1, self.n_interior, m))
        inside = backend.matmul(self.interior_inverse, loads)
        if not self.size:
            return xp.reshape(inside, (-1, m))
        reduced = reduced - self.expansion.scatter(backend.matmul(self.condensed, loads))
        skeleton = solve_skeleton(reduced)
        inside = inside - backend.matmul(self.extension, self.expansion.gather(skeleton))
        return joined(
            backend, [backend.take(skeleton, self.permutation[1]), xp.reshape(inside, (-1, m))]
        )
