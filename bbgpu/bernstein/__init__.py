"""The reference triangle (0, 0), (1, 0), (0, 1), with barycentric coordinates (1 - ξ - η, ξ, η)."""

from .basis import EDGES, MAX_DEGREE, basis, dimension, edge_basis, indices, layer, position
from .operators import derivative, edge_trace, mass, product, raise_degree
from .quadrature import edge_points, edge_rule, nodes, triangle_rule

__all__ = [
    "EDGES",
    "MAX_DEGREE",
    "basis",
    "derivative",
    "dimension",
    "edge_basis",
    "edge_points",
    "edge_rule",
    "edge_trace",
    "indices",
    "layer",
    "mass",
    "nodes",
    "position",
    "product",
    "raise_degree",
    "triangle_rule",
]
