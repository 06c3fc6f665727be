"""The infinite family in H(curl) or H(div): derivatives of potentials, and projection onto them."""

import numpy as np

from bbgpu.bernstein import MAX_DEGREE
from bbgpu.forms.terms import ElementMatrices
from bbgpu.spaces import H1, Conditions, Constraints, Dirichlet, HCurl, Operand, grad, rot
from bbgpu.spaces.complexes import free_constants, reduced_map
from bbgpu.spaces.conditions import homogeneous
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import ROUNDOFF
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import BlockMatrices, combined
from bbgpu_backends import Array, SolverChain, to_numpy

from ..direct.routes import Direct
from ..iterative.cg import CGIteration, ConjugateGradients

# Under a Bloch phase below about 300 times the first, a constant is so nearly a potential that it
# would spoil the solve, and is dealt with apart. Below the second, the phase counts as zero.
NEARLY_CONSTANT = 1e-5
NO_PHASE = 1e-9
RIGID = 1e30  # a spring that holds a value


class Gradients:
    """The discrete gradient G from potentials to an edge space's free dofs.

    In H(div) it is rotated.
    """

    def __init__(self, dofs: FreeDofs, bc: Conditions) -> None:
        self.backend = dofs.backend
        space = dofs.spaces[0]
        if space.own_rows:
            raise ValueError("gradients cannot be told apart in a space with its own constraints")
        if space.degree == MAX_DEGREE:
            raise ValueError(f"the potentials of {space} would be beyond the limit on the degree")
        scalars = H1(space.mesh, space.degree + 1, backend=self.backend)
        self.scalars = scalars
        constraints = Constraints(scalars, homogeneous(bc))
        self.potentials = FreeDofs([constraints])
        operand = (grad if isinstance(space, HCurl) else rot)(scalars)
        self.local = operand.blocks(Operand.of(space), self.backend)[0, ...]
        matrix = reduced_map(operand, self.potentials.null_spaces[0], space, dofs.null_spaces[0])
        self.matrix = self.backend.sparse(matrix)
        # Constants have no gradient. Holding one value on each floating piece removes them.
        self.pinned, constants = free_constants(scalars, constraints.rows(), NEARLY_CONSTANT)
        slopes = matrix @ constants[self.potentials.null_spaces[0].determining]
        sizes = np.sqrt((abs(slopes) ** 2).sum(axis=0) / (slopes != 0).sum(axis=0).clip(min=1))
        bloch = np.flatnonzero(sizes > NO_PHASE * scalars.degree)
        self.slow = self.backend.asarray(slopes[:, bloch].toarray() / sizes[bloch])
        self.size = self.potentials.size - len(self.pinned) + len(bloch)

    def eigenvalue(self, stiffness: Operator, mass: Operator) -> complex | None:
        """The c with K = cM on all gradients, as for curl curl plus a multiple of M; or None."""
        backend = self.backend
        xp = self.backend.xp
        equilibration = stiffness.equilibration
        probe = backend.apply(self.matrix, backend.random((self.potentials.size, 1)))
        image = stiffness.apply(probe)
        weighted = mass.apply(probe)
        rows = equilibration.left**2
        along = xp.sum(backend.conj(weighted * rows) * image * rows) / backend.safe_divisor(
            backend.norm(weighted * rows) ** 2
        )
        # Only a term of lower order can be small and still matter. Without one, leave room for the
        # rounding of high degrees.
        lower = any(term.derivatives < 2 for _, term in stiffness.parts[0, 0].terms)
        error = equilibration.backward_errors(along * weighted, probe, image - along * weighted)[0]
        return complex(along) if error <= (1e-13 if lower else 1e-7) else None

    def edges_acted_on(self, parts: BlockMatrices) -> Array:
        """The boundary edges on which a form does not vanish on gradients."""
        elements = parts[0, 0]
        xp = self.backend.xp
        topology = self.scalars.mesh.topology
        images = xp.max(xp.abs(elements.blocks @ self.local), axis=1)
        acted = to_numpy(images > 1e-11 * xp.max(elements.row_bounds(), axis=1))
        triangles, local = np.divmod(topology.sides[:, 0], 3)
        on_edges = acted[triangles[:, None], self.scalars.layout.traces[local]].all(axis=1)
        return on_edges & (np.arange(topology.n_edges) >= topology.n_interior_edges)


def eigenspace(stiffness: Operator, mass: Operator) -> tuple[Gradients, complex] | None:
    """The gradients that form one infinite eigenspace, and its eigenvalue."""
    dofs = stiffness.dofs
    bc = stiffness.dofs.constraints[0].bc
    gradients = Gradients(dofs, bc)
    value = gradients.eigenvalue(stiffness, mass) if gradients.size else None
    if value is not None:
        return gradients, value
    # With an impedance term, only those of potentials that vanish there are in the kernel.
    inner = Gradients(dofs, [bc, Dirichlet()])
    value = inner.eigenvalue(stiffness, mass) if inner.size else None
    if value is None:
        return None
    walls = gradients.edges_acted_on(combined((1, stiffness.parts), (-value, mass.parts)))
    more = Gradients(dofs, [bc, Dirichlet(on=walls)])
    return (inner if more.eigenvalue(stiffness, mass) is None else more), value


def are_spread(stiffness: Operator, mass: Operator) -> bool:
    """Whether gradients that form no eigenspace feel only lower-order terms, and so fill a band."""
    terms = [(w, term) for w, term in stiffness.parts[0, 0].terms if term.derivatives >= 2]
    gradients = Gradients(stiffness.dofs, stiffness.dofs.constraints[0].bc)
    if not terms or not gradients.size:
        return False
    leading = Operator(stiffness.dofs, {(0, 0): ElementMatrices(stiffness.backend, terms)}, False)
    return gradients.eigenvalue(leading, mass) is not None


def stiffening(
    stiffness: Operator, mass: Operator, gap: complex
) -> list[tuple[complex, BlockMatrices]]:
    """A diagonal of the size of K's rounding, to be added if that drowns the shift's `gap`.

    On tiny triangles or at high degree, K - shift M is otherwise singular in floating point.
    """
    backend = stiffness.backend
    bounds = stiffness.parts[0, 0].row_bounds()
    # The condition number of a Bernstein mass matrix is about 4 to the degree.
    least = mass.parts[0, 0].row_bounds() / 4.0 ** stiffness.dofs.spaces[0].degree
    if bool(backend.xp.all(ROUNDOFF * bounds <= 0.01 * abs(gap) * least)):
        return []
    parts = {
        (0, 0): ElementMatrices.of_blocks(backend, bounds * backend.eye(bounds.shape[1]), True)
    }
    return [(ROUNDOFF if gap.real >= 0 else -ROUNDOFF, parts)]


class GradientProjection:
    """The M-orthogonal projection onto the gradients, by a Poisson solve for the potential."""

    def __init__(
        self, gradients: Gradients, mass: Operator, chain: SolverChain, iterative: bool = False
    ) -> None:
        self.backend = gradients.backend
        self.gradients = gradients
        self.mass = mass
        backend = self.backend
        elements = mass.parts[0, 0]
        blocks = gradients.local.mT @ elements.blocks @ gradients.local
        springs = np.ones(blocks.shape[:2])
        springs.ravel()[gradients.pinned] = RIGID
        blocks[:, 0, 0] *= backend.asarray(springs[:, 0])
        parts = {(0, 0): ElementMatrices.of_blocks(backend, blocks, elements.symmetric)}
        laplacian = Operator(gradients.potentials, parts, elements.symmetric)
        self.factors = (
            CGIteration(laplacian, chain, ConjugateGradients(rtol=1e-10, max_iterations=200))
            if iterative
            else Direct(allow_singular=True).invert(laplacian, chain)
        )
        self.slow = gradients.slow
        if self.slow.shape[1]:
            rest = self.slow - self._pinned_part(mass.apply(self.slow))
            gram = backend.conj(self.slow).mT @ mass.apply(rest)
            self.rest = rest @ backend.inverse(gram[None, ...])[0, ...]

    def _pinned_part(self, weighted: Array) -> Array:
        backend = self.backend
        matrix = self.gradients.matrix
        return backend.apply(matrix, self.factors(backend.apply(backend.adjoint(matrix), weighted)))

    def of_load(self, weighted: Array) -> Array:
        """The gradient part of x, from M x."""
        part = self._pinned_part(weighted)
        if not self.slow.shape[1]:
            return part
        return part + self.rest @ (
            self.backend.conj(self.slow).mT @ (weighted - self.mass.apply(part))
        )

    def remove(self, x: Array) -> Array:
        return x - self.of_load(self.mass.apply(x))

    def largest_share(self, modes: Array) -> float:
        """The largest M-norm of the gradient part, among columns of unit norm in M."""
        backend = self.backend
        xp = self.backend.xp
        weighted = self.mass.apply(modes)
        squares = xp.sum(backend.conj(weighted) * self.of_load(weighted), axis=0)
        return float(xp.max(xp.abs(squares))) ** 0.5
