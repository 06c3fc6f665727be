"""Spaces as kernels of edge constraints, their derivatives, conditions, fields and complexes."""

from .complexes import Complex
from .conditions import Clamped, Dirichlet
from .derivatives import curl, div, grad, hess, laplace, rot
from .elimination import InconsistentDataError, RankWarning
from .families import H1, L2, HCurl, HDiv, VectorSpline, powell_sabin_pressure
from .field import Field, Report, normal
from .operand import Operand
from .periodic import Periodic
from .space import Space

__all__ = [
    "H1",
    "L2",
    "Clamped",
    "Complex",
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
    "VectorSpline",
    "curl",
    "div",
    "grad",
    "hess",
    "laplace",
    "normal",
    "powell_sabin_pressure",
    "rot",
]
