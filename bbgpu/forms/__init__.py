"""Element matrices and loads."""

from .bilinear import Form
from .integrals import form, load, mass, stiffness
from .loads import Load

__all__ = ["Form", "Load", "form", "load", "mass", "stiffness"]
