"""Waves that do not vary along z: -div(A grad u) = k² B u, for u = E_z or H_z."""

from functools import reduce
from operator import add

import numpy as np

from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.types import Selection
from bbgpu.forms import Form
from bbgpu.spaces import H1, Operand, SpaceData, grad

from .materials import Material, materials, vacuum_on
from .media import TensorBlock
from .stretching import Stretching


class ScalarWaves:
    """The materials A and B of a scalar wave: one and ε for E_z, and the inverse of ε and one for
    H_z.
    """

    def __init__(
        self,
        space: H1,
        permittivity: Coefficient,
        wavelengths: np.ndarray,
        polarization: str,
        stretching: Stretching,
    ) -> None:
        if polarization not in ("Ez", "Hz"):
            raise ValueError(f"polarization must be 'Ez' or 'Hz', not {polarization!r}")
        self.space = space
        self.stretching = stretching
        self.is_magnetic = polarization == "Hz"
        own = materials(space, permittivity, wavelengths, self.is_magnetic)
        vacuum = [vacuum_on(space.mesh)]
        self.A = own if self.is_magnetic else vacuum
        self.B = vacuum if self.is_magnetic else own

    def form(
        self,
        media: list[Material],
        operand: SpaceData | Operand,
        block: TensorBlock,
        boundary: Selection | None = None,
    ) -> Form:
        """Sum the forms of one block over some materials' parts, with their weights."""
        terms = []
        for material in media:
            for part in material.parts:
                a = part.form(
                    (operand, operand), material.region, block, self.stretching, boundary=boundary
                )
                weights = part.weights[0] if part.weights.size else np.ones(1)
                if a is not None:
                    terms.append(a * (weights if np.ptp(weights) else weights[0]))
        return reduce(add, terms)

    def pencil(self) -> tuple[Form, Form]:
        return self.form(self.A, grad(self.space), "plane"), self.form(self.B, self.space, "axis")
