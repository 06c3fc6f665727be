"""Triangulations of the plane and of surfaces."""

from .errors import MeshError
from .generators import rectangle, sphere, torus, unit_square
from .mesh import Mesh, MeshBatch

__all__ = ["Mesh", "MeshBatch", "MeshError", "rectangle", "sphere", "torus", "unit_square"]
