"""One eigenproblem K u = λ M u: shift, projection, iteration, and a check of every pair."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bbgpu.mesh.topology import Cached
from bbgpu.spaces import Dirichlet
from bbgpu.spaces.conditions import as_conditions
from bbgpu_backends import HOST, Array, SolveError, SolverChain, one_blas_thread, to_numpy

from . import properties
from .broken import BrokenSystem, Saddle
from .cg import ConjugateGradients
from .coordinates import Coordinates
from .direct import checked, invert
from .gradients import Gradients
from .inverse import Factors, SingularError
from .krylov import Map, dominant_pairs
from .lobpcg import lowest_pairs
from .operator import Operator, combined
from .problem import Parts

# A shift this much nearer to one eigenvalue than to the others costs those too many digits.
LOPSIDED = (1e4, 1e6)  # with a sigma, and below the spectrum
ACCEPTED = 1e-6
MAX_CORRECTIONS = 5
LARGE_BLOCKS = 15  # from this size, several columns are multiplied faster triangle by triangle


class Pairs(NamedTuple):
    values: Array  # on the host, ascending
    vectors: Array  # coordinates, as columns
    residuals: Array
    backward_errors: Array
    unit: float  # about the size of the lowest eigenvalues
    iterations: int = 0


class Pencil(Cached):
    def __init__(
        self,
        coordinates: Coordinates,
        stiffness: Parts,
        mass: Parts,
        symmetric: bool,
        bc: Any,
        chain: SolverChain,
    ) -> None:
        self.coordinates, self.backend, self.bc, self.chain = (
            coordinates,
            coordinates.backend,
            bc,
            chain,
        )
        self.stiffness = Operator(coordinates, stiffness, symmetric)
        self.mass = Operator(coordinates, mass, symmetric, bordered=False)
        self.symmetric = symmetric
        self.factorization: Factors | None = None
        self.hermitian = (
            all(
                i == j and properties.is_semidefinite(elements) for (i, j), elements in mass.items()
            )
            and properties.is_hermitian(mass)
            and properties.is_hermitian(stiffness)
        )
        self.diagonal = [place for place in mass if place in stiffness and place[0] == place[1]]

    @property
    def n_modes(self) -> int:
        size = self.coordinates.size - 2 * self.coordinates.n_border
        return size - (self.gradients.size if self.gradients else 0)

    @property
    def gradients(self) -> Gradients | None:
        return self.cached("gradients", self._infinite_family)

    def _infinite_family(self) -> Gradients | None:
        coordinates = self.coordinates
        if len(coordinates.spaces) > 1 or not coordinates.spaces[0].operand.has_vector_trace:
            return None
        if not any(term.derivatives for _, term in self.stiffness.parts[0, 0].terms):
            return None
        # With an impedance term, only the gradients that vanish on the boundary are in the kernel.
        for bc in (self.bc, [*as_conditions(self.bc), Dirichlet()]):
            gradients = Gradients(coordinates, bc)
            if gradients.size and gradients.are_eigenvectors(self.stiffness, self.mass):
                return gradients
        return None

    def solve(self, k: int, sigma: complex | None, method: str, reuse: Factors | None) -> Pairs:
        space = self.coordinates.spaces[0]
        if sigma is None and not self.diagonal:
            raise ValueError("this mixed eigenproblem needs a sigma")
        blocks = [(self.stiffness.parts[place], self.mass.parts[place]) for place in self.diagonal]
        units = [properties.spectral_unit(*pair, space.mesh, space.degree) for pair in blocks[:1]]
        self.unit = units[0] if units else abs(sigma or 1.0)
        shift = (
            min(properties.lower_bound(*pair) for pair in blocks) - self.unit
            if sigma is None
            else sigma
        )
        if len(self.mass.parts) > 1 or k == 1 or space.layout.size < LARGE_BLOCKS:
            self.mass.assembled()
        if self.gradients:
            self.gradients.prepare(self.mass, self.chain, iterative=method == "lobpcg")
        if method == "lobpcg":
            if sigma is not None or not self.hermitian:
                raise ValueError(
                    "lobpcg finds the smallest eigenvalues of a Hermitian problem, without sigma"
                )
            return self._by_lobpcg(k, shift)
        for _ in range(4):
            # On the gradients' eigenvalue, rounding would bring them back faster than they go.
            if self.gradients and abs(shift - self.gradients.eigenvalue) < self.unit / 2:
                shift -= 1.5 * self.unit
            # From another shift than sigma the nearest values may be others, so more are computed.
            wanted = k if sigma is None or shift == sigma else min(k + 3, self.n_modes)
            size = abs(shift) + self.unit
            try:
                shifted = self._shifted(shift)
                solve = self._inverse(shifted, method, reuse)
                inverted, vectors, solves = self._nearest(wanted, shift, solve, shifted.is_complex)
            except SingularError:
                if sigma is None:
                    raise
                farthest = 0.0
            else:
                if abs(inverted[-1]) <= 1e-14 * min(abs(inverted[0]), 1 / size):
                    break
                nearest, farthest = (float(1 / abs(inverted[i])) for i in (0, -1))
                if nearest > max(farthest / LOPSIDED[sigma is None], 1e-9 * size):
                    pairs = self.measured(vectors, shift + 1 / inverted)
                    target = shift if sigma is None else sigma
                    return self._accepted(pairs, k, target, solve)._replace(iterations=solves)
            # Downwards, so that without a sigma the shift stays below the spectrum.
            shift -= max(3e-3 * farthest, 1e-5 * size)
        raise SolveError(
            f"found fewer than {k} finite eigenvalues: M may be singular, "
            "or K and M share a null vector"
        )

    def _shifted(self, shift: complex) -> Operator:
        summands = [(1, self.stiffness.parts), (-shift, self.mass.parts)]
        if self.gradients:
            summands += self.gradients.stiffening(self.stiffness, shift)
        return Operator(self.coordinates, combined(*summands), self.symmetric)

    def _projected(self, solve: Map) -> Map:
        gradients = self.gradients
        return solve if gradients is None else lambda b: gradients.remove(solve(b))

    def _inverse(self, shifted: Operator, method: str, reuse: Factors | None) -> Map:
        if method == "saddle":
            self.scale = shifted.scale()
            return self._projected(self._bordered_solve(shifted))
        inverse = invert(shifted, self.chain, allow_singular=True, reuse=reuse)
        self.factorization, self.scale = inverse.factorization, inverse.scale
        return self._projected(inverse)

    def _nearest(
        self, k: int, shift: complex, solve: Map, is_complex: bool
    ) -> tuple[Array, Array, int]:
        backend, xp = self.backend, self.backend.xp
        hermitian = self.hermitian and not isinstance(shift, complex)
        weights = self.scale**-2
        if (
            not hermitian
            and len(self.mass.parts) == len(self.coordinates.spaces) == 1
            and not self.coordinates.n_border
        ):
            weights = self.mass.scale() ** -2
        dtype = xp.complex128 if is_complex else xp.float64
        maps: tuple[Any, Map] = (lambda _, weighted: solve(weighted), self.mass.apply)
        if not hermitian:
            maps = (lambda x, _: solve(self.mass.apply(x)), lambda x: x * weights)
        with one_blas_thread():
            return dominant_pairs(backend, *maps, self.coordinates.size, k, hermitian, dtype)

    def _bordered_solve(self, shifted: Operator) -> Map:
        """The paper's constrained pencil. A load on the determining coefficients stands for Zᴴb."""
        backend, coordinates = self.backend, self.coordinates
        if len(coordinates.spaces) > 1 or coordinates.n_border:
            raise ValueError("method='saddle' takes one space without long constraint rows")
        saddle = Saddle(BrokenSystem(coordinates.reductions, shifted.parts, shifted.symmetric))
        inverse = checked(saddle.inverse(self.chain), allow_singular=True)
        self.factorization = inverse.factorization
        pick = backend.sparse(
            HOST.selection(coordinates.null_spaces[0].determining, saddle.matrix.shape[0])
        )
        return lambda b: backend.apply(pick, inverse(backend.apply(backend.adjoint(pick), b)))

    def _by_lobpcg(self, k: int, shift: complex) -> Pairs:
        backend, shifted = self.backend, self._shifted(shift)
        solver = ConjugateGradients(shifted, self.bc, self.chain)
        self.scale = shifted.scale()
        self.factorization = solver.factorization
        start = backend.random((self.coordinates.size, min(k + 2 + k // 4, self.n_modes)))
        maps = (
            self.stiffness.apply,
            self.mass.apply,
            solver.precondition,
            self._projected(lambda x: x),
        )
        vectors, iterations = lowest_pairs(backend, *maps, start, k, self.unit)
        pairs = self._accepted(self.measured(vectors, None), k, shift, None)
        return pairs._replace(iterations=iterations)

    def measured(self, vectors: Array, values: Array) -> Pairs:
        """Normalized and in order, with their true residuals."""
        backend, xp, norm = self.backend, self.backend.xp, self.backend.norm
        weighted = self.mass.apply(vectors)
        change = backend.asarray(self._normalization(vectors, weighted, values))
        vectors, weighted = vectors @ change, weighted @ change
        images = self.stiffness.apply(vectors)
        if self.hermitian:
            values = to_numpy(xp.sum(backend.conj(vectors) * images, axis=0)).real
        left = norm(self.scale * (images - weighted * backend.asarray(values)), 0)
        residuals = to_numpy(left / norm(self.scale * weighted, 0)) / (abs(values) + self.unit)
        backward = to_numpy(left / norm(vectors / self.scale, 0))
        pairs = Pairs(values, vectors, residuals, backward, self.unit)
        return self._chosen(pairs, np.argsort(values, kind="stable"))

    def dense_pairs(self, stiffness: Array, mass: Array) -> tuple[Array, Array]:
        """Of this pencil projected on a small basis."""
        return (scipy.linalg.eigh if self.hermitian else scipy.linalg.eig)(stiffness, mass)

    def _chosen(self, pairs: Pairs, chosen: Array) -> Pairs:
        vectors = self.backend.take_columns(pairs.vectors, self.backend.asarray(chosen))
        errors = pairs.residuals[chosen], pairs.backward_errors[chosen]
        return Pairs(pairs.values[chosen], vectors, *errors, pairs.unit)

    def _accepted(self, pairs: Pairs, k: int, target: complex, solve: Map | None) -> Pairs:
        """The k pairs nearest the target, corrected by `solve` if their residuals need it."""
        backend, forms = self.backend, (self.stiffness, self.mass)
        for step in range(MAX_CORRECTIONS + 1):
            kept = self._chosen(pairs, np.sort(np.argsort(abs(pairs.values - target))[:k]))
            if ((kept.residuals <= ACCEPTED) | (kept.backward_errors <= 1e-13)).all():
                if self.gradients and self.gradients.largest_share(kept.vectors) > 1e-3:
                    raise SolveError("rounding has let gradients back among the modes")
                return kept
            if solve is None or step == MAX_CORRECTIONS:
                break
            # Inverse iteration, in a form whose rounding is relative to the defect.
            images, weighted = (a.apply(pairs.vectors) for a in forms)
            basis = pairs.vectors - solve(images - weighted * backend.asarray(pairs.values))
            small = (to_numpy(backend.conj(basis).mT @ a.apply(basis)) for a in forms)
            values, vectors = self.dense_pairs(*small)
            pairs = self.measured(backend.matmul(basis, backend.asarray(vectors)), values)
        raise SolveError(f"an eigenpair has a relative residual of {kept.residuals.max():.1e}")

    def _normalization(self, vectors: Array, weighted: Array, values: Array) -> Array:
        """The matrix that gives the vectors unit norm in M."""
        backend, xp = self.backend, self.backend.xp
        moduli = abs(to_numpy(xp.sum(backend.conj(vectors) * weighted, axis=0)))
        if self.mass.symmetric and not self.hermitian and backend.is_complex(vectors):
            # A complex symmetric problem has its own, unconjugated, orthogonality.
            copies = abs(values[:, None] - values) <= 1e-9 * (abs(values) + self.unit)
            gram = to_numpy(vectors.mT @ weighted) * copies
            if np.linalg.cond(gram / np.sqrt(np.outer(moduli, moduli))) < 1e6:
                return np.linalg.inv(scipy.linalg.sqrtm(gram)) * copies
        places = backend.cast(xp.argmax(xp.abs(vectors), axis=0), xp.int64)
        peaks = to_numpy(backend.take(vectors, places)).diagonal()
        return np.diag(np.sign(peaks).conj() / np.sqrt(moduli))
