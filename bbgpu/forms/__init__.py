"""Element matrices and loads."""

from .algebra import Form, Load
from .integrals import form, load, mass, stiffness

__all__ = ["Form", "Load", "form", "load", "mass", "stiffness"]
