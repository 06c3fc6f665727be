"""The infinite family in H(curl) or H(div): derivatives of potentials, and projection onto them."""

from typing import Any

import numpy as np

from bbgpu.bernstein import MAX_DEGREE
from bbgpu.forms.terms import ElementMatrices
from bbgpu.spaces import H1, HCurl, grad, rot
from bbgpu.spaces.complexes import free_constants, reduced_map
from bbgpu_backends import Array, SolveError, SolverChain

from .cg import ConjugateGradients
from .coordinates import Coordinates
from .direct import invert
from .inverse import ROUNDOFF
from .operator import Operator
from .problem import Parts
from .schwarz import homogeneous


class Gradients:
    """G maps potentials to the coordinates of an edge space. In H(div) they are rotated."""

    def __init__(self, coordinates: Coordinates, bc: Any) -> None:
        self.backend, space = coordinates.backend, coordinates.spaces[0]
        if space._own_rows:
            raise ValueError("gradients cannot be told apart in a space with its own constraints")
        if space.degree == MAX_DEGREE:
            raise ValueError(f"the potentials of {space} would be beyond the limit on the degree")
        self.bc = homogeneous(bc)
        scalars = H1(space.mesh, space.degree + 1, backend=self.backend)
        # Constants have no gradient. Holding one value on each floating piece removes them.
        self.pinned = free_constants(scalars, scalars._further_rows(self.bc))
        self.potentials = Coordinates([scalars._reduction(self.bc)])
        operand = (grad if isinstance(space, HCurl) else rot)(scalars)
        self.size = self.potentials.size - len(self.pinned)
        self.local = operand._blocks(space, self.backend)[0, ...]
        matrix = reduced_map(
            operand, self.potentials.null_spaces[0], space, coordinates.null_spaces[0]
        )
        self.matrix = self.backend.sparse(matrix)

    def are_eigenvectors(self, stiffness: Operator, mass: Operator) -> bool:
        """Whether K = cM on them, as for curl curl plus any multiple of M."""
        backend, xp, scale = self.backend, self.backend.xp, stiffness.scale()
        probe = backend.apply(self.matrix, backend.random((self.potentials.size, 1)))
        image, weighted = stiffness.apply(probe) * scale, mass.apply(probe) * scale
        along = xp.sum(backend.conj(weighted) * image) / backend.norm(weighted) ** 2
        self.eigenvalue = complex(along)
        # Only a term of lower order can be small and still matter. Without one, leave room for the
        # rounding of high degrees.
        lower = any(term.derivatives < 2 for _, term in stiffness.parts[0, 0].terms)
        tolerance = 1e-13 if lower else 1e-7
        return bool(
            backend.norm(image - along * weighted) <= tolerance * backend.norm(probe / scale)
        )

    def stiffening(self, stiffness: Operator, shift: complex) -> list[tuple[complex, Parts]]:
        """A diagonal of the size of K's rounding, if that would drown the shift on gradients.

        On tiny triangles or at high degree, K - shift M is otherwise singular in floating point.
        """
        backend, xp = self.backend, self.backend.xp
        bounds, gap = stiffness.parts[0, 0].row_bounds(), self.eigenvalue - shift
        # The condition number of a Bernstein mass matrix is about 4 to the degree.
        least = self.mass.parts[0, 0].row_bounds() / 4.0 ** stiffness.coordinates.spaces[0].degree
        if bool(xp.all(ROUNDOFF * bounds <= 0.01 * abs(gap) * least)):
            return []
        diagonal = bounds[:, :, None] * backend.eye(bounds.shape[1])
        parts = {(0, 0): ElementMatrices.of_blocks(backend, diagonal, True)}
        return [(ROUNDOFF if gap.real >= 0 else -ROUNDOFF, parts)]

    def prepare(self, mass: Operator, chain: SolverChain, iterative: bool = False) -> None:
        """Set up the solve with Gᴴ M G."""
        backend, elements = self.backend, mass.parts[0, 0]
        blocks = self.local.mT @ elements.blocks @ self.local
        if len(self.pinned):
            # A spring on one value changes nothing but the constant, which then is zero there.
            springs = np.zeros(blocks.shape[:2])
            springs.ravel()[self.pinned] = 1
            blocks[:, 0, 0] *= backend.asarray(1 + springs[:, 0])
        laplacian = Operator(
            self.potentials,
            {(0, 0): ElementMatrices.of_blocks(backend, blocks, elements.symmetric)},
            elements.symmetric,
        )
        self.mass = mass
        if not iterative:
            self.solve = invert(laplacian, chain, allow_singular=True).__call__
            return
        solver = ConjugateGradients(laplacian, self.bc, chain)

        def solve(rhs: Array) -> Array:
            x, residual = solver.solve(rhs, 1e-10, 200)
            if not residual <= 1e-6:
                raise SolveError(f"the projection off gradients stalled at {residual:.1e}")
            return x

        self.solve = solve

    def _moments(self, x: Array) -> Array:
        """Gᴴ M x."""
        return self.backend.apply(self.backend.adjoint(self.matrix), self.mass.apply(x))

    def potential(self, x: Array) -> Array:
        return self.solve(self._moments(x))

    def largest_share(self, modes: Array) -> float:
        """Of gradients, in columns of unit norm in M."""
        backend, xp = self.backend, self.backend.xp
        moments = self._moments(modes)
        squares = xp.sum(backend.conj(moments) * self.solve(moments), axis=0)
        return float(xp.max(xp.abs(squares))) ** 0.5

    def remove(self, x: Array) -> Array:
        return x - self.backend.apply(self.matrix, self.potential(x))
