"""Maxwell's equations for E(x, y) exp(i(βz - ωt)), as a symmetric pencil K x = -β² M x.

With E_z = -iβφ and w = E_t + grad φ, which is H_t turned by 90°, they are

    (curl E_t, curl E_t') - k²(ε_t E_t, E_t') = -β² [(w, w') - k²(ε_z φ, φ')].

In the unknowns w and φ, shifted beyond the largest β², this factorizes without pivoting. But at a
low frequency the rounding of the first term drowns the second, and in a good conductor E_t is a
tiny difference. The mixed form then has the unknowns E_t, φ and curl E_t / k², and nothing cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np

from bbgpu.bernstein.elements import orthogonal
from bbgpu.forms import Form, form, mass
from bbgpu.spaces import H1, L2, HCurl, Operand, SpaceData, curl, grad

from ..materials import Material, vacuum_on
from ..media import Medium, TensorBlock
from ..stretching import Stretching
from ..walls import Sheet

Place: TypeAlias = tuple[int, int]
FormRows: TypeAlias = list[list[Form | None]]
Weigh: TypeAlias = Callable[[np.ndarray], np.ndarray | complex]


class PencilTerm(NamedTuple):
    """One term of K or of M: its blocks, and what multiplies it in each sample."""

    forms: dict[Place, Form]
    is_mass: bool  # it belongs to M
    factors: np.ndarray  # for each sample, as of a bend
    weights: np.ndarray | None  # of a permittivity, which k² multiplies
    is_sheet: bool = False


@dataclass(frozen=True)
class CrossSection:
    """The spaces, materials, walls and wavenumbers from which a guide's pencil is made."""

    V: HCurl
    W: H1
    materials: list[Material]
    sheets: list[Sheet]
    stretching: Stretching
    wavenumbers: np.ndarray
    curvatures: np.ndarray
    is_mixed: bool


class MaxwellPencil:
    """The terms of K and M, kept apart so that derivatives in the wavelength can reuse them."""

    def __init__(self, section: CrossSection) -> None:
        self.section = section
        self.terms = list[PencilTerm]()
        V = section.V
        W = section.W
        stretching = section.stretching
        vacuum = vacuum_on(V.mesh)
        self._bends = {power: stretching.bends(section.curvatures, power) for power in (1, -1)}
        if section.is_mixed:
            # Apart from the others, the constant's tiny pivot does not spoil a triangle's inverse.
            curls = L2(V.mesh, V.degree, backend=V.backend).replaced(functions=orthogonal(V.degree))
            coupling = form(curl(V), curls)
            unit = section.wavenumbers**2  # as large as the rest
            forms = {(2, 0): coupling, (0, 2): coupling.T, (1, 1): 0 * mass(W)}
            self.terms.append(PencilTerm(forms, False, unit, None))
            self._add(vacuum, "axis", -1, {(2, 2): (curls, curls, -1)}, False, unit**2)
        else:
            self._add(vacuum, "inverse axis", 1, {(0, 0): (curl(V), curl(V), 1)}, False)
        self._add(vacuum, "plane", -1, self._pairs(1, int(section.is_mixed)), True)
        for material in section.materials:
            self._add(material, "plane", 1, self._pairs(-1, section.is_mixed - 1), False)
            self._add(material, "axis", -1, {(1, 1): (W, W, -1)}, True)
        for sheet in section.sheets:
            self._add_sheet(sheet, V, (0, 0), "along an edge", 1)
            self._add_sheet(sheet, W, (1, 1), "axis on an edge", -1)

    def _pairs(
        self, sign: int, share: int
    ) -> dict[Place, tuple[SpaceData | Operand, SpaceData | Operand, int]]:
        """The trial, test and sign of each block, for the first unknown + share × grad φ."""
        V = self.section.V
        slope = grad(self.section.W)
        if not share:
            return {(0, 0): (V, V, sign)}
        return {
            (0, 0): (V, V, sign),
            (0, 1): (slope, V, sign * share),
            (1, 0): (V, slope, sign * share),
            (1, 1): (slope, slope, sign),
        }

    def _add(
        self,
        material: Material,
        block: TensorBlock,
        power: int,
        pairs: dict[Place, tuple[SpaceData | Operand, SpaceData | Operand, int]],
        is_mass: bool,
        unit: np.ndarray | int = 1,
    ) -> None:
        """Add a term for each part of a material and each bend, from one block of its tensor."""
        for part in material.parts:
            is_symmetric = (part.probed[..., 1] == part.probed[..., 2]).all()
            for curvature, bend in self._bends[power]:
                forms = dict[Place, Form]()
                setting = (block, self.section.stretching, (curvature, power))
                for (i, j), (trial, test, sign) in pairs.items():
                    if i > j and is_symmetric and forms:
                        forms[i, j] = forms[j, i].T
                        continue
                    own = part.form((trial, test), material.region, *setting)
                    if own is not None:
                        forms[i, j] = sign * own
                weights = part.weights if part.weights.size else None
                self.terms.append(PencilTerm(forms, is_mass, bend * unit, weights))

    def _add_sheet(
        self, sheet: Sheet, space: SpaceData, place: Place, block: TensorBlock, power: int
    ) -> None:
        for curvature, bend in self._bends[power]:
            medium = Medium(
                space.mesh, space.backend, 1, block, self.section.stretching, curvature, power
            )
            forms = {place: -mass(space, medium, boundary=sheet.edges)}
            self.terms.append(PencilTerm(forms, bool(place[0]), bend, sheet.weights, True))

    def block_forms(
        self, weigh: Weigh, constant: int = 1, sample: int | None = None
    ) -> list[FormRows]:
        """K and M, with weigh(weights) in place of k² ε. With a `sample`, they are no batch."""
        size = 2 + self.section.is_mixed
        found = dict[tuple[bool, Place], list[Form]]()
        chosen = slice(None) if sample is None else sample
        for forms, is_mass, factors, weights, _ in self.terms:
            factor = factors[chosen] * (constant if weights is None else weigh(weights[:, chosen]))
            if weights is None and (factor == constant).all():
                factor = constant
            for place, a in forms.items():
                own = a if sample is None else a.sample(sample)
                found.setdefault((is_mass, place), []).append(own * factor)
        sums = {key: reduce(add, terms) for key, terms in found.items()}
        return [
            [[sums.get((is_mass, (i, j))) for j in range(size)] for i in range(size)]
            for is_mass in (False, True)
        ]
