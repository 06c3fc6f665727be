"""The group index, the dispersion and the current of a mode, which take its equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from bbgpu.solvers.direct.multifrontal import Multifrontal
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Field
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import LocalVectors, apply_parts, combined
from bbgpu.systems.system import BlockForm
from bbgpu_backends import Array, warn

from .equations import Weigh
from .guide import Guide

STEP = 2e-3  # of the wavelength, relative
# The shift lies this share beside the predicted eigenvalue, so that it is not singular.
OFFSET = 1e-7
MOST_STEPS = 30  # of inverse iteration


@dataclass(frozen=True)
class Eigenpair:
    """One eigenpair of a guide's pencil, with that pencil for perturbations of the wavelength."""

    guide: Guide
    sample: int
    value: complex  # -β²
    local: LocalVectors
    step: float = 0.0  # by which its wavelength is longer than the sample's, relatively

    @property
    def k(self) -> float:
        return float(self.guide.wavenumbers[self.sample]) / (1 + self.step)

    def _weights(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A material's w and λ w′ at this wavelength, from Taylor's series at the sample's."""
        step = self.step
        value, slope, bend = weights
        return value + step * slope + step**2 / 2 * bend, (1 + step) * (slope + step * bend)

    def _pencil(self) -> list[BlockForm]:
        return self._block_forms(lambda weights: self.k**2 * self._weights(weights)[0])

    @property
    def _has_slopes(self) -> bool:
        """Whether all materials have derivatives.

        One that is known at one wavelength alone has none.
        """
        weights = (x.weights for x in self.guide.equations.terms if x.weights is not None)
        return all(np.isfinite(x[:, self.sample]).all() for x in weights)

    def _block_forms(self, weigh: Weigh, constant: int = 1) -> list[BlockForm]:
        spaces = [V.sample(self.sample) for V in self.guide.stiffness.spaces]
        return [
            BlockForm(x, spaces)
            for x in self.guide.equations.block_forms(weigh, constant, self.sample)
        ]

    def _slope(self) -> complex:
        """d(value)/dk to first order. It takes the mode, or its conjugate, for its own adjoint."""
        backend = self.guide.backend
        k = self.k

        def quadratic(block_form: BlockForm) -> complex:
            turn = (lambda x: x) if self.guide.is_symmetric else backend.conj
            images = apply_parts(block_form.parts(), self.local)
            return sum(complex(backend.xp.sum(turn(self.local[i]) * x)) for i, x in images.items())

        def slope(weights: np.ndarray) -> np.ndarray:
            value, change = self._weights(weights)
            return k * (2 * value - change)

        dK, dM = self._block_forms(slope, 0)
        norm = quadratic(self._pencil()[1])
        return (quadratic(dK) - self.value * quadratic(dM)) / norm

    def _moved(self, step: float) -> "Eigenpair":
        """Follow the mode to a wavelength that is a little longer, by inverse iteration."""
        guide = self.guide
        backend = self.guide.backend
        moved = replace(self, step=self.step + step)
        k = moved.k
        K, M = moved._pencil()
        square = -self.value / self.k**2
        square -= (self._slope() / self.k**2 + 2 * square / self.k) * (k - self.k)
        shift = complex(-k * k * square * (1 + OFFSET))
        dofs = guide.dofs_of(self.sample)
        symmetric = K.symmetric and M.symmetric
        parts = combined((1, K.parts()), (-(shift if shift.imag else shift.real), M.parts()))
        operator = Operator(dofs, parts, symmetric)
        solve: Callable[[Array], Array]
        if guide.section.is_mixed:  # loads with next to no E may stall there, and do no harm
            factors = Factorization(operator, [Multifrontal(operator)], guide.chain)
            solve = partial(factors.unchecked, refined=True)
        else:
            solve = Direct(allow_singular=True).invert(operator, guide.chain)
        mass = Operator(dofs, M.parts(), symmetric, bordered=False)
        x = solve(dofs.restrict(apply_parts(mass.parts, self.local)))
        value = shift
        weights = operator.equilibration.right**-2
        for _ in range(MOST_STEPS):
            y = solve(mass.apply(x))
            last = value
            dual = backend.conj(x) * weights
            ratio = complex(backend.xp.sum(dual * x) / backend.xp.sum(dual * y))
            x = y * abs(ratio)
            value = shift + ratio
            if abs(value - last) <= 1e-14 * abs(value):
                break
        return replace(moved, value=value, local=dofs.expand(x))

    @property
    def _beta(self) -> complex:
        return complex(np.sqrt(-self.value + 0j))

    def group_index(self) -> float:
        if not self._has_slopes:
            return np.nan
        if self.guide.is_symmetric or self.guide.is_lossless:
            return float(np.real(-self._slope() / (2 * self._beta)))
        before, after = (self._moved(step) for step in (-STEP / 10, STEP / 10))
        return (after._beta - before._beta).real / (after.k - before.k)

    def dispersion(self) -> float:
        """Difference the group index, which unlike n_eff does not notice how copies are mixed."""
        if not self._has_slopes:
            return np.nan
        self._warn_of_kinks()
        before, after = (self._moved(step).group_index() for step in (-STEP, STEP))
        return (after - before) / (2 * STEP) * self.k / (2 * np.pi)

    def _warn_of_kinks(self) -> None:
        section = self.guide.section
        parts = [part.kinks for material in section.materials for part in material.parts]
        searches = [x for x in [*parts, *(sheet.kinks for sheet in section.sheets)] if x]
        place = next(filter(None, (search.wavelength() for search in searches)), None)
        if place:
            warn(
                f"the dispersion cannot be trusted: a material has a kink at wavelength "
                f"{place:.5g}, as a table that is read by np.interp has at each row. Give a "
                f"formula, or interpolate by scipy.interpolate.CubicSpline"
            )

    def displacement(self, phi: Field) -> Array:
        """The load -k²(ε_z φ, ·) by triangle, without that of impedances."""
        loads = [
            (term.forms[1, 1].sample(self.sample) * (self.k**2 * weight))(phi).blocks
            for term in self.guide.equations.terms
            if term.is_mass and term.weights is not None and term.forms and not term.is_sheet
            for weight in [term.factors[self.sample] * term.weights[0, self.sample]]
        ]
        return reduce(add, loads)
