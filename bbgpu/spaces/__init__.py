"""Spaces as kernels of edge constraints, their derivatives, conditions, fields and complexes."""

from bbgpu.calculus.normal import normal
from bbgpu.constraints.elimination import InconsistentDataError, RankWarning

from .complexes import Complex
from .conditions import Clamped, Conditions, Dirichlet
from .data import SpaceData
from .derivatives import curl, div, grad, hess, laplace, rot, sym_grad
from .families import H1, L2, HCurl, HDiv, VectorSpline, powell_sabin_pressure
from .field import Field, Report
from .operand import Operand
from .periodic import Periodic
from .reduction import Constraints
from .space import Space

__all__ = [
    "H1",
    "L2",
    "Clamped",
    "Complex",
    "Conditions",
    "Constraints",
    "Dirichlet",
    "Field",
    "HCurl",
    "HDiv",
    "InconsistentDataError",
    "Operand",
    "Periodic",
    "RankWarning",
    "Report",
    "Space",
    "SpaceData",
    "VectorSpline",
    "curl",
    "div",
    "grad",
    "hess",
    "laplace",
    "normal",
    "powell_sabin_pressure",
    "rot",
    "sym_grad",
]
