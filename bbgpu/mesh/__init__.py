"""Triangulations of the plane and of surfaces."""

from .errors import MeshError
from .generators import rectangle, sphere, torus, unit_square
from .mesh import Mesh

__all__ = ["Mesh", "MeshError", "rectangle", "sphere", "torus", "unit_square"]
