"""The search for a pencil's modes: the shift, the projection, the iteration and the verdict."""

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
from .gradients import GradientProjection, are_spread, eigenspace, stiffening
from .krylov import dominant_pairs
from .lobpcg import lowest_pairs
from .pairs import Eigenpairs
from .pencil import Pencil

# A shift this much nearer to one eigenvalue than to the others costs those too many digits.
LOPSIDED_AT_A_TARGET = 1e4
LOPSIDED_BELOW = 1e6
ACCEPTED = 1e-6
MAX_SHIFTS = 4
MAX_CORRECTIONS = 5
LARGE_BLOCKS = 15  # from this size, several columns are multiplied faster triangle by triangle


class TooManyModesError(SolveError, MemoryError):
    """The vectors of the iteration do not fit in memory."""


class EigenSolution(NamedTuple):
    pairs: Eigenpairs
    report: Report  # but for the errors, which each mode has its own of
    factors: Factorization


class Eigensolver:
    def __init__(self, pencil: Pencil, chain: SolverChain, method: str) -> None:
        self.pencil = pencil
        self.chain = chain
        self.method = method
        self.backend = pencil.backend
        dofs = pencil.dofs
        stiffness = pencil.stiffness
        on_edges = len(dofs.spaces) == 1 and dofs.spaces[0].has_vector_trace
        has_gradients = on_edges and stiffness.parts[0, 0].derivatives > 0
        self.gradients = eigenspace(stiffness, pencil.mass) if has_gradients else None
        if (
            pencil.sigma is None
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
        """k pairs, and up to `spare` more if the space has them."""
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
        if pencil.sigma is not None:
            return pencil.sigma, False
        if not pencil.diagonal:
            raise ValueError("this mixed eigenproblem needs a sigma")
        if pencil.has_semidefinite_mass:
            bound = properties.lower_bound(pencil.stiffness.parts, pencil.mass.parts)
            if (bound) is not None:
                return bound - pencil.unit, True
        elif properties.is_semidefinite(pencil.stiffness.parts):
            return 0.0, False  # the spectrum runs both ways, and the smallest are so in modulus
        raise SolveError(
            "neither K nor M is definite, so the spectrum has no known start: give sigma"
        )


class _SpectralTransform:
    def __init__(self, search: Eigensolver, k: int) -> None:
        self.search = search
        self.pencil = search.pencil
        self.backend = search.backend
        self.k = k
        self.target, self.is_below = search.start()
        self.mass = self.pencil.mass
        layout = self.pencil.dofs.spaces[0].layout
        if len(self.mass.parts) > 1 or k == 1 or layout.size < LARGE_BLOCKS:
            self.mass = self.mass.assembled()
        self.projection = search.gradients and GradientProjection(
            search.gradients[0], self.mass, search.chain, iterative=search.method == "lobpcg"
        )

    def _project(self, x: Array) -> Array:
        return self.projection.remove(x) if self.projection else x

    def _shifted(self, shift: complex) -> Operator:
        pencil = self.pencil
        gradients = self.search.gradients
        more = stiffening(pencil.stiffness, pencil.mass, gradients[1] - shift) if gradients else []
        return pencil.shifted(shift, *more)

    def _found(
        self, pairs: Eigenpairs, factors: Factorization, solve: LinearMap | None, steps: int
    ) -> EigenSolution:
        """The k pairs nearest the target, corrected by `solve` if their residuals need it."""
        backend = self.backend
        pencil = self.pencil
        method = self.search.method
        for step in range(MAX_CORRECTIONS + 1):
            kept = pencil.chosen(
                pairs, np.sort(np.argsort(abs(pairs.values - self.target))[: self.k])
            )
            if ((kept.residuals <= ACCEPTED) | (kept.backward_errors <= 1e-13)).all():
                if self.projection and self.projection.largest_share(kept.vectors) > 1e-3:
                    raise SolveError("rounding has let gradients back among the modes")
                name = "shift-invert" if method == "auto" else method
                return EigenSolution(
                    kept, replace(factors.report(0, steps=steps), method=name), factors
                )
            if solve is None or step == MAX_CORRECTIONS:
                break
            # Inverse iteration, in a form whose rounding is relative to the defect.
            images, weighted = (a.apply(pairs.vectors) for a in (pencil.stiffness, self.mass))
            pairs = pencil.within(
                pairs.vectors - solve(images - weighted * backend.asarray(pairs.values))
            )
        raise SolveError(f"an eigenpair has a relative residual of {kept.residuals.max():.1e}")

    def by_lobpcg(self) -> EigenSolution:
        pencil = self.pencil
        k = self.k
        if not (self.is_below and pencil.hermitian and self.search.mass_is_full):
            raise ValueError(
                "lobpcg finds the smallest eigenvalues of a Hermitian problem with a definite M, "
                "without sigma"
            )
        factors = CGIteration(self._shifted(self.target), self.search.chain, ConjugateGradients())
        start = self.backend.random((pencil.dofs.size, min(k + 2 + k // 4, self.search.n_modes)))
        maps = pencil.stiffness.apply, self.mass.apply, factors.inverse.solve, self._project
        vectors, steps = lowest_pairs(
            self.backend, *maps, start, k, pencil.unit, pencil.equilibration.left
        )
        return self._found(pencil.measured(vectors, np.zeros(k)), factors, None, steps)

    def by_shifts(self, recycled: Factorization | None) -> EigenSolution:
        shift = self.target
        unit = self.pencil.unit
        gradients = self.search.gradients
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
                    return self._found(self._pairs(vectors, values), factors, solve, steps)
            # Downwards, so that a shift below the spectrum stays there.
            shift -= max(3e-3 * farthest, 1e-5 * size)
        raise SolveError(
            "K - λM is singular for every λ that was tried: K and M share a null vector"
        )

    def _inverse(
        self, shift: complex, recycled: Factorization | None
    ) -> tuple[Factorization, LinearMap]:
        shifted = self._shifted(shift)
        chain = self.search.chain
        if self.search.method != "saddle":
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
        n_modes = self.search.n_modes
        while True:
            inverted, vectors, steps = self._dominant(min(wanted, n_modes), shift, solve)
            smallest = 1e-13 * min(abs(inverted[0]), 1 / (abs(shift) + self.pencil.unit))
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
        backend = self.backend
        pencil = self.pencil
        mass = self.mass
        dtype = backend.xp.complex128 if pencil.is_complex else backend.xp.float64
        n = pencil.dofs.size
        with one_blas_thread():
            if pencil.hermitian and self.search.mass_is_full and not isinstance(shift, complex):
                return dominant_pairs(backend, lambda _, b: solve(b), mass.apply, n, k, True, dtype)
            alone = self.search.mass_is_full and len(pencil.equilibration.bounds) == 1
            weights = (pencil.mass.equilibration if alone else pencil.equilibration).right ** -2
            maps = (lambda x, _: solve(mass.apply(x))), (lambda x: x * weights)
            return dominant_pairs(backend, *maps, n, k, False, dtype)

    def _pairs(self, vectors: Array, values: Array) -> Eigenpairs:
        backend = self.backend
        pencil = self.pencil
        if not pencil.hermitian or (self.search.mass_is_full and not np.iscomplexobj(values)):
            return pencil.measured(vectors, values)
        # Found as for any pencil. Copies of an eigenvalue are not yet orthogonal, nor real.
        if backend.is_complex(vectors) and not pencil.is_complex:
            turned = backend.take_columns(vectors, backend.asarray(np.flatnonzero(values.imag)))
            vectors = backend.joined([backend.xp.real(vectors), backend.xp.imag(turned)], axis=1)
        basis = orthonormalized(backend, vectors, vectors[:, :0].mT, self.mass.apply, drop=1e-7)
        return pencil.within(basis.vectors)
