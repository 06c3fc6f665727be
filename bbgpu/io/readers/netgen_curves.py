"""The shape that Netgen's Curve() gives triangles, from its hierarchical basis to nodes."""

import numpy as np
from scipy.special import eval_jacobi, eval_legendre

from bbgpu import bernstein
from bbgpu.mesh import MeshError

from ..cells import lagrange_triangle
from ..scanning import Stream, numbers


def _on_edge(first: np.ndarray, second: np.ndarray, degree: int) -> np.ndarray:
    """Scaled integrals of Legendre polynomials, (points, degree - 1)."""
    n = np.arange(2, degree + 1)
    scale = (first + second)[:, None]
    x = (first - second)[:, None] / scale.clip(min=1e-300)
    return np.asarray((eval_legendre(n, x) - eval_legendre(n - 2, x)) / (2 * n - 1) * scale**n)


def _inside(a: np.ndarray, b: np.ndarray, c: np.ndarray, degree: int) -> np.ndarray:
    """Netgen's interior bubbles, products of Jacobi polynomials, as (points, functions)."""
    x = (b - a) / (a + b).clip(min=1e-300)
    bubble = 4 * a * b * c
    columns = [
        bubble * eval_jacobi(i, 2, 2, x) * (a + b) ** i * eval_jacobi(j, 2 * i + 5, 2, 2 * c - 1)
        for i in range(degree - 2)
        for j in range(degree - 2 - i)
    ]
    return np.reshape(columns, (-1, len(a))).T


def _padded(values: np.ndarray, bounds: np.ndarray, size: int) -> np.ndarray:
    """Gather coefficients as (entities, size, 3), with zeros for straight entities."""
    counts = np.diff(bounds)
    steps = np.arange(size)
    if not np.isin(counts, (0, size)).all() or bounds[0] or bounds[-1] != len(values):
        raise MeshError("the curved elements are damaged, or have several orders")
    return np.vstack([values, np.zeros(3)])[
        np.where(counts[:, None] > 0, bounds[:-1, None] + steps, -1)
    ]


def curved_nodes(
    archive: bytes, points: np.ndarray, triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Evaluate the curved shape at nodes.

    Returns all points, the nodes in Gmsh's order, the degree.
    """
    what = "the curved elements"
    flags = archive.replace(b"f", b"0").replace(b"t", b"1")
    stream = Stream(numbers(flags, what, archive), what)
    *_, edge_bounds, face_bounds = (stream.read(stream.count(), "i8") for _ in range(4))
    on_edges, inside = (stream.read(3 * stream.count(), "f8").reshape(-1, 3) for _ in range(2))
    stream.read(stream.count(), "f8")
    degree, is_rational, is_curved = stream.read(3, "i8").tolist()
    if degree < 2 or not is_curved or not (len(on_edges) or len(inside)):
        return points, triangles, 1
    # Edges and faces are numbered in the order of their ascending vertices.
    order = np.argsort(triangles, axis=1)
    cells = np.take_along_axis(triangles, order, axis=1)
    pairs, edges = np.unique(cells[:, bernstein.EDGES] @ [len(points), 1], return_inverse=True)
    if (
        is_rational
        or degree > bernstein.MAX_DEGREE
        or (len(pairs), len(cells)) != (len(edge_bounds) - 1, len(face_bounds) - 1)
    ):
        raise MeshError("its curved elements cannot be read: call SecondOrder() before saving")
    places = lagrange_triangle(degree).T / degree
    nodes = places.T @ points[cells]
    coefficients = _padded(on_edges, edge_bounds, degree - 1)[edges.reshape(-1, 3)]
    for edge, ends in enumerate(bernstein.EDGES):
        nodes += _on_edge(places[ends[0]], places[ends[1]], degree) @ coefficients[:, edge]
    basis = _inside(places[0], places[1], places[2], degree)
    nodes += (
        basis @ _padded(inside, face_bounds, basis.shape[1])[np.argsort(np.lexsort(cells.T[::-1]))]
    )
    more = len(points) + np.arange(nodes[:, 3:, 0].size).reshape(len(cells), -1)
    # The corners go back to the file's order, which tells the side that a surface faces.
    indices = lagrange_triangle(degree)
    rank = np.argsort(bernstein.position(degree, indices))
    own = rank[bernstein.position(degree, indices[:, order].swapaxes(0, 1))]
    ascending = np.hstack([cells, more])
    return (
        np.vstack([points, nodes[:, 3:].reshape(-1, 3)]),
        np.take_along_axis(ascending, own, 1),
        degree,
    )
