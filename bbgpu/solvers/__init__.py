"""Linear problems in every realization, and eigenproblems."""

from .collocation import collocate
from .eigen import Modes, eigs
from .hodge import HodgeParts, harmonic_fields, hodge
from .solve import project, solve

__all__ = [
    "HodgeParts",
    "Modes",
    "collocate",
    "eigs",
    "harmonic_fields",
    "hodge",
    "project",
    "solve",
]
