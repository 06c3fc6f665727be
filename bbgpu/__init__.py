"""Bernstein finite elements on triangulations and surfaces, on NumPy or CuPy."""

import importlib
from typing import TYPE_CHECKING

from bbgpu_backends import FallbackWarning, SolveError, to_numpy

from .calculus.expressions import dot
from .core.batch import batch
from .forms import form, load, mass, stiffness
from .mesh import Mesh, MeshError, rectangle, sphere, torus, unit_square
from .problems.collocation import collocate
from .problems.factorize import factorize
from .problems.solve import project, solve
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
    sym_grad,
)

if TYPE_CHECKING:
    from .io import plot, read_mesh, write_series, write_vtu
    from .meshing.layers import cross_section
    from .meshing.outlines import Circle
    from .meshing.shapes import mesh_shapes
    from .physics import bands, s_parameters, waveguide_modes
    from .problems.adapt import adapt
    from .problems.eigs import eigs
    from .problems.hodge import harmonic_fields, hodge
    from .problems.mapping import map_samples
    from .problems.sweep import sweep
    from .sweeps.store.result import load_sweep

# The top layers are imported when first used, which keeps `import bbgpu` quick.
_LATER = {
    "io": ("plot", "read_mesh", "write_series", "write_vtu"),
    "meshing.layers": ("cross_section",),
    "meshing.outlines": ("Circle",),
    "meshing.shapes": ("mesh_shapes",),
    "physics": ("bands", "s_parameters", "waveguide_modes"),
    "problems.adapt": ("adapt",),
    "problems.eigs": ("eigs",),
    "problems.hodge": ("harmonic_fields", "hodge"),
    "problems.mapping": ("map_samples",),
    "problems.sweep": ("sweep",),
    "sweeps.store.result": ("load_sweep",),
}

__version__ = "0.1.0"

__all__ = [
    "H1",
    "L2",
    "Circle",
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
    "adapt",
    "bands",
    "batch",
    "collocate",
    "cross_section",
    "curl",
    "div",
    "dot",
    "eigs",
    "factorize",
    "form",
    "grad",
    "harmonic_fields",
    "hess",
    "hodge",
    "laplace",
    "load",
    "load_sweep",
    "map_samples",
    "mass",
    "mesh_shapes",
    "normal",
    "plot",
    "project",
    "read_mesh",
    "rectangle",
    "rot",
    "s_parameters",
    "solve",
    "sphere",
    "stiffness",
    "sweep",
    "sym_grad",
    "to_numpy",
    "torus",
    "unit_square",
    "waveguide_modes",
    "write_series",
    "write_vtu",
]


def __getattr__(name: str) -> object:
    for package, names in _LATER.items():
        if name in names:
            return getattr(importlib.import_module(f".{package}", __name__), name)
    raise AttributeError(f"module 'bbgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
