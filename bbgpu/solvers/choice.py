"""From a method's name to its solver, the same for every entry point."""

from bbgpu.systems.system import System

from .base import LinearSolver
from .constrained.augmented import Augmented
from .constrained.interface import Interface
from .constrained.saddle import Saddle
from .direct.routes import Direct
from .iterative.cg import ConjugateGradients

SOLVERS: dict[str, LinearSolver] = {
    "auto": Direct(),
    "saddle": Saddle(),
    "nullspace": Direct(condense=False, fronts=False),
    "augmented": Augmented(),
    "interface": Interface(),
    "cg": ConjugateGradients(),
}


def linear_solver(method: str, system: System) -> LinearSolver:
    if method == "auto" and not SOLVERS[method].supports(system):
        method = "augmented"
    return SOLVERS[method]
