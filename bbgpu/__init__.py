"""Bernstein finite elements on triangulations and surfaces, on NumPy or CuPy."""

from bbgpu_backends import FallbackWarning, SolveError, to_numpy

from .forms import form, load, mass, stiffness
from .io import plot, read_mesh, write_series, write_vtu
from .mesh import Mesh, MeshError, rectangle, sphere, torus, unit_square
from .physics import waveguide_modes
from .solvers import collocate, eigs, harmonic_fields, hodge, project, solve
from .spaces import (
    H1,
    L2,
    Clamped,
    Complex,
    Dirichlet,
    Field,
    HCurl,
    HDiv,
    Periodic,
    RankWarning,
    VectorSpline,
    curl,
    div,
    grad,
    hess,
    laplace,
    normal,
    rot,
)
from .sweeps import load_sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "H1",
    "L2",
    "Clamped",
    "Complex",
    "Dirichlet",
    "FallbackWarning",
    "Field",
    "HCurl",
    "HDiv",
    "Mesh",
    "MeshError",
    "Periodic",
    "RankWarning",
    "SolveError",
    "VectorSpline",
    "collocate",
    "curl",
    "div",
    "eigs",
    "form",
    "grad",
    "harmonic_fields",
    "hess",
    "hodge",
    "laplace",
    "load",
    "load_sweep",
    "mass",
    "normal",
    "plot",
    "project",
    "read_mesh",
    "rectangle",
    "rot",
    "solve",
    "sphere",
    "stiffness",
    "sweep",
    "to_numpy",
    "torus",
    "unit_square",
    "waveguide_modes",
    "write_series",
    "write_vtu",
]
