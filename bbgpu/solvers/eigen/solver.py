"""The search for a pencil's modes: the shift, the projection, the iteration and its check."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.spaces import Report
from bbgpu.systems import properties
from bbgpu.systems.factorization import Factorization, SingularError
from bbgpu.systems.operator import Operator
from bbgpu_backends import HOST, Array, SolveError, SolverChain, one_blas_thread
from bbgpu_backends.memory import DeviceMemoryError

from ..constrained.saddle import Saddle
from ..direct.routes import Direct
from ..iterative.cg import CGIteration, ConjugateGradients
from ..orthonormal import LinearMap, orthonormalized
from .dominant import dominant_pairs
from .gradients import GradientProjection, are_spread, eigenspace, stiffening
from .lobpcg import lowest_pairs
from .pairs import ACCEPTED, Eigenpairs, rayleigh_ritz, sorted_pairs
from .pencil import Pencil

# A shift this much nearer to one eigenvalue than to the others costs those too many digits.
LOPSIDED_AT_A_TARGET = 1e4
LOPSIDED_BELOW = 1e6
GRADIENT_SHARE = 1e-3  # of a mode, above which the projection has failed
MAX_SHIFTS = 4
MAX_CORRECTIONS = 5
LARGE_BLOCKS = 15  # from this size, several columns are multiplied faster triangle by triangle


class TooManyModesError(SolveError, MemoryError):
    """The vectors of the iteration do not fit in memory."""


class EigenSolution(NamedTuple):
    """Accepted eigenpairs, how they were found, and the factors, whose memory can be reused."""

    pairs: Eigenpairs
    report: Report  # but for the errors, which each mode has its own of
    factors: Factorization


class Eigensolver:
    """Finds eigenpairs of one sample's pencil, leaving out the gradients of an edge space."""

    def __init__(self, pencil: Pencil, chain: SolverChain, method: str) -> None:
        self.pencil = pencil
        self.chain = chain
        self.method = method
        self.backend = pencil.backend
        self.sigma = None if pencil.sigmas is None else pencil.sigmas.item()
        self.unit = pencil.units.item()
        dofs = pencil.dofs
        stiffness = pencil.stiffness
        on_edges = len(dofs.spaces) == 1 and dofs.spaces[0].has_vector_trace
        has_gradients = on_edges and stiffness.parts[0, 0].derivatives > 0
        self.gradients = eigenspace(stiffness, pencil.mass) if has_gradients else None
        if (
            self.sigma is None
            and has_gradients
            and not self.gradients
            and are_spread(stiffness, pencil.mass)
        ):
            raise SolveError(
                "a term of K that is no multiple of M, such as a conductivity, acts on gradients. "
                "They then cannot be left out, and their eigenvalues are the smallest: give a "
                "sigma near the modes that you want"
            )
        n_gradients = self.gradients[0].size if self.gradients else 0
        self.n_modes = dofs.size - 2 * dofs.n_border - n_gradients
        # A semidefinite M gives an inner product only if it reaches everything.
        self.mass_is_full = properties.reaches_everything(pencil.mass.parts, len(dofs.spaces))

    def find(self, k: int, spare: int = 0, recycled: Factorization | None = None) -> EigenSolution:
        """Find k pairs, and up to `spare` more if the space has them."""
        if k > self.n_modes:
            raise ValueError(f"k is {k}, but the space holds only {self.n_modes} modes")
        k = min(k + spare, self.n_modes)
        n = self.pencil.dofs.size
        needed = 8 * (1 + self.pencil.is_complex) * n * (5 * n if 4 * k + 64 >= n else 12 * k)
        too_many = TooManyModesError(
            f"k is {k}, and so many modes of {n:,} unknowns take about {needed / 1e9:.2g} GB, "
            f"which does not fit in memory: ask for fewer at a time, near one sigma after another"
        )
        if needed > HOST.memory():
            raise too_many
        if needed > self.backend.memory():
            raise DeviceMemoryError(str(too_many))
        run = _SpectralTransform(self, k)
        try:
            return run.by_lobpcg() if self.method == "lobpcg" else run.by_shifts(recycled)
        except MemoryError:
            raise too_many from None

    def start(self) -> tuple[complex, bool]:
        """The point whose nearest eigenvalues are wanted, and whether it is below all of them."""
        pencil = self.pencil
        if self.sigma is not None:
            return self.sigma, False
        if not pencil.has_common_block:
            raise ValueError("this mixed eigenproblem needs a sigma")
        if pencil.has_semidefinite_mass:
            bound = pencil.lower_bound()
            if bound is not None:
                return bound - self.unit, True
        elif properties.is_semidefinite(pencil.stiffness.parts):
            return 0.0, False  # the spectrum runs both ways, and the smallest are so in modulus
        raise SolveError(
            "neither K nor M is definite, so the spectrum has no known start: give sigma"
        )


class _SpectralTransform:
    """One search for k pairs, by shift and invert or by LOBPCG."""

    def __init__(self, solver: Eigensolver, k: int) -> None:
        self.solver = solver
        self.pencil = solver.pencil
        self.backend = solver.backend
        self.k = k
        self.unit = solver.unit
        self.target, self.is_below = solver.start()
        self.mass = self.pencil.mass
        layout = self.pencil.dofs.spaces[0].layout
        if len(self.mass.parts) > 1 or k == 1 or layout.size < LARGE_BLOCKS:
            self.mass = self.mass.assembled()
        self.projection = solver.gradients and GradientProjection(
            solver.gradients[0], self.mass, solver.chain, iterative=solver.method == "lobpcg"
        )

    def _project(self, x: Array) -> Array:
        return self.projection.remove(x) if self.projection else x

    def _shifted(self, shift: complex) -> Operator:
        pencil = self.pencil
        gradients = self.solver.gradients
        more = stiffening(pencil.stiffness, pencil.mass, gradients[1] - shift) if gradients else []
        return pencil.shifted(shift, *more)

    def _accepted(
        self, pairs: Eigenpairs, factors: Factorization, solve: LinearMap | None, steps: int
    ) -> EigenSolution:
        """The k pairs nearest the target, corrected by `solve` if their residuals need it."""
        backend = self.backend
        pencil = self.pencil
        method = self.solver.method
        for step in range(MAX_CORRECTIONS + 1):
            nearest = np.argsort(abs(pairs.values - self.target))[: self.k]
            kept = pairs.take(backend, np.sort(nearest))
            if kept.meet(ACCEPTED).all():
                if self.projection and self.projection.largest_share(kept.vectors) > GRADIENT_SHARE:
                    raise SolveError("rounding has let gradients back among the modes")
                name = "shift-invert" if method == "auto" else method
                return EigenSolution(
                    kept, replace(factors.report(0, steps=steps), method=name), factors
                )
            if solve is None or step == MAX_CORRECTIONS:
                break
            # Inverse iteration, in a form whose rounding is relative to the defect.
            weighted = self.mass.apply(pairs.vectors) * backend.asarray(pairs.values)
            defects = pencil.stiffness.apply(pairs.vectors) - weighted
            pairs = rayleigh_ritz(pencil, pairs.vectors - solve(defects))
        raise SolveError(f"an eigenpair has a relative residual of {kept.residuals.max():.1e}")

    def by_lobpcg(self) -> EigenSolution:
        """Find the lowest pairs without factors, with the Schwarz preconditioner."""
        pencil = self.pencil
        k = self.k
        if not (self.is_below and pencil.is_hermitian and self.solver.mass_is_full):
            raise ValueError(
                "lobpcg finds the smallest eigenvalues of a Hermitian problem with a definite M, "
                "without sigma"
            )
        factors = CGIteration(self._shifted(self.target), self.solver.chain, ConjugateGradients())
        start = self.backend.random((pencil.dofs.size, min(k + 2 + k // 4, self.solver.n_modes)))
        maps = pencil.stiffness.apply, self.mass.apply, factors.inverse.solve, self._project
        vectors, steps = lowest_pairs(
            self.backend, *maps, start, k, self.unit, pencil.equilibration.left
        )
        return self._accepted(sorted_pairs(pencil, vectors, np.zeros(k)), factors, None, steps)

    def by_shifts(self, recycled: Factorization | None) -> EigenSolution:
        """Find the pairs by shift and invert. A shift too near an eigenvalue is moved."""
        shift = self.target
        unit = self.unit
        gradients = self.solver.gradients
        lopsided = LOPSIDED_BELOW if self.is_below else LOPSIDED_AT_A_TARGET
        for _ in range(MAX_SHIFTS):
            # On the gradients' eigenvalue, rounding would bring them back faster than they go.
            if gradients and abs(shift - gradients[1]) < unit / 2:
                shift -= 1.5 * unit
            size = abs(shift) + unit
            farthest = 0.0
            try:
                factors, solve = self._inverse(shift, recycled)
                values, vectors, steps = self._nearest(shift, solve)
            except SingularError:
                if self.is_below:
                    raise
            else:
                nearest, farthest = abs(values - shift)[[0, -1]].tolist()
                if nearest > max(farthest / lopsided, 1e-9 * size):
                    return self._accepted(self._pairs(vectors, values), factors, solve, steps)
            # Downwards, so that a shift below the spectrum stays there.
            shift -= max(3e-3 * farthest, 1e-5 * size)
        raise SolveError(
            "K - λM is singular for every λ that was tried: K and M share a null vector"
        )

    def _inverse(
        self, shift: complex, recycled: Factorization | None
    ) -> tuple[Factorization, LinearMap]:
        """Factorize K - shift M.

        Returns the factors, and a solve that projects out the gradients.
        """
        shifted = self._shifted(shift)
        chain = self.solver.chain
        if self.solver.method != "saddle":
            factors = Direct(allow_singular=True).invert(shifted, chain, recycled)
            return factors, lambda b: self._project(factors(b))
        # The paper's constrained pencil. A load on the determining coefficients stands for Zᴴb.
        backend = self.backend
        dofs = shifted.dofs
        saddle = Saddle(allow_singular=True)
        if len(dofs.spaces) > 1 or dofs.n_border:
            raise ValueError("method='saddle' takes one space without long constraint rows")
        factors = saddle.invert(
            saddle.plan(dofs.constraints), shifted.parts, shifted.symmetric, chain
        )
        pick = backend.sparse(
            HOST.selection(dofs.null_spaces[0].determining, factors.equations.size)
        )
        return factors, lambda b: self._project(
            backend.apply(pick, factors(backend.apply(backend.adjoint(pick), b)))
        )

    def _nearest(self, shift: complex, solve: LinearMap) -> tuple[Array, Array, int]:
        """Finite eigenvalues by their distance from the shift, enough to hold the wanted ones."""
        detour = 0.0 if self.is_below else abs(shift - self.target)
        wanted = self.k + 3 * (detour > 0)
        n_modes = self.solver.n_modes
        while True:
            inverted, vectors, steps = self._dominant(min(wanted, n_modes), shift, solve)
            smallest = 1e-13 * min(abs(inverted[0]), 1 / (abs(shift) + self.unit))
            finite = np.count_nonzero(abs(inverted) > smallest)
            if finite < self.k:
                raise SolveError(
                    f"k is {self.k}, but M is singular and only {finite} eigenvalues are finite"
                )
            values = shift + 1 / inverted[:finite]
            reach = np.sort(abs(values - self.target))[self.k - 1] + detour
            if not detour or finite < wanted or reach <= abs(values[-1] - shift) * (1 + 1e-7):
                return values, vectors[:, :finite], steps
            wanted *= 2

    def _dominant(self, k: int, shift: complex, solve: LinearMap) -> tuple[Array, Array, int]:
        """Find k dominant pairs of (K - shift M)⁻¹ M, in the best inner product that there is."""
        backend = self.backend
        pencil = self.pencil
        dtype = backend.xp.complex128 if pencil.is_complex else backend.xp.float64
        if pencil.is_hermitian and self.solver.mass_is_full and not isinstance(shift, complex):
            scale = None
        elif self.solver.mass_is_full and len(pencil.equilibration.bounds) == 1:
            scale = pencil.mass.equilibration.right
        else:
            scale = pencil.equilibration.right
        with one_blas_thread():
            return dominant_pairs(
                backend, solve, self.mass.apply, pencil.dofs.size, k, dtype, scale
            )

    def _pairs(self, vectors: Array, values: Array) -> Eigenpairs:
        backend = self.backend
        pencil = self.pencil
        if not pencil.is_hermitian or (self.solver.mass_is_full and not np.iscomplexobj(values)):
            return sorted_pairs(pencil, vectors, values)
        # Found as for any pencil. Copies of an eigenvalue are not yet orthogonal, nor real.
        if backend.is_complex(vectors) and not pencil.is_complex:
            turned = backend.take_columns(vectors, backend.asarray(np.flatnonzero(values.imag)))
            vectors = backend.joined([backend.xp.real(vectors), backend.xp.imag(turned)], axis=1)
        basis = orthonormalized(backend, vectors, vectors[:, :0].mT, self.mass.apply, drop=1e-7)
        return rayleigh_ritz(pencil, basis.vectors)
