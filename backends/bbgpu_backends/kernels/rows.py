"""The passes of assembly that NumPy makes slow: geometry factors, and the rows of a CSR matrix."""

import numpy as np

from .compiler import kernel
from .simd import add, clear, copy, entry, prefetch, subtract_column

AHEAD = 16  # triangles that are fetched before their turn, as they may lie anywhere
index = np.uintp  # spares Numba the test for a negative one


@kernel
def _metric(corners: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (5, n) with the geometry factors that `metric` describes."""
    x = corners[0]
    y = corners[1]
    z = corners[-1]
    depth = len(corners) - 2.0
    for t in range(corners.shape[2]):
        ax = x[1, t] - x[0, t]
        ay = y[1, t] - y[0, t]
        az = depth * (z[1, t] - z[0, t])
        bx = x[2, t] - x[0, t]
        by = y[2, t] - y[0, t]
        bz = depth * (z[2, t] - z[0, t])
        measure = abs(ax * by - ay * bx)
        if depth:
            measure = np.sqrt(measure**2 + (ay * bz - az * by) ** 2 + (az * bx - ax * bz) ** 2)
        inverse = 1 / measure
        out[0, t] = measure
        out[1, t] = inverse
        out[2, t] = (bx * bx + by * by + bz * bz) * inverse
        out[3, t] = -(ax * bx + ay * by + az * bz) * inverse
        out[4, t] = (ax * ax + ay * ay + az * az) * inverse


def metric(corners: np.ndarray) -> np.ndarray:
    """Compute |J|, 1 / |J| and the upper triangle of |J| (JᵀJ)⁻¹ from corners (dimension, 3, n)."""
    out = np.empty((5, corners.shape[2]))
    _metric(np.require(corners, float, ["C", "W"]), out)
    return out


@kernel
def slab_values(
    triangles: np.ndarray,
    table: np.ndarray,
    stride: int,
    placed: np.ndarray,
    items: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the CSR values of the rows of edges or interiors, each from its one or two triangles.

    A triangle has a row in `table`. An entity's values are minus these rows times `placed`. Without
    `placed`, value j is item items[0, j] of triangle items[1, j], and to value targets[1, j] the
    second triangle adds item targets[0, j].
    """
    n, sides = triangles.shape
    size = len(out) // len(triangles)
    for e in range(n):
        first = entry(triangles, e * sides)
        last = entry(triangles, e * sides + sides - 1)
        for s in range(sides):
            prefetch(table, entry(triangles, min(e + AHEAD, n - 1) * sides + s) * stride)
        if len(placed):
            for s in range(sides):
                row = (last if s else first) * stride
                to = e * size
                at = s * stride * size
                subtract_column(out, to, 0, placed, at, size, table, row, 1, size, stride, s)
            continue
        for j in range(size):
            row = (last if entry(items, size + j) else first) * stride
            copy(out, e * size + j, table, row + entry(items, j))
        for j in range(targets.shape[1]):
            to = e * size + entry(targets, targets.shape[1] + j)
            add(out, to, table, last * stride + entry(targets, j))


@kernel
def slab_indices(
    triangles: np.ndarray, starts: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Write the CSR column indices of the rows of edges or interiors.

    Column j is unknown columns[2, j] of entity columns[1, j] of triangle columns[0, j].
    """
    n, sides = triangles.shape
    width = columns.shape[1]
    height = len(out) // (n * width)
    for e in range(n):
        row = e * height * width
        for s in range(sides):
            prefetch(starts, entry(triangles, min(e + AHEAD, n - 1) * sides + s) * starts.shape[1])
        for j in range(width):
            t = entry(triangles, e * sides + entry(columns, j))
            start = entry(starts, t * starts.shape[1] + entry(columns, width + j))
            out[index(row + j)] = start + entry(columns, 2 * width + j)
        for j in range(row, row + (height - 1) * width):
            out[index(j + width)] = out[index(j)]


@kernel
def vertex_rows(
    spokes: np.ndarray,
    corners: np.ndarray,
    cell_edges: np.ndarray,
    starts: np.ndarray,
    widths: tuple[int, int, int],
    columns: np.ndarray,
    table: np.ndarray,
    stride: int,
    placed: np.ndarray,
    items: np.ndarray,
    values: np.ndarray,
    indices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Write the CSR values and column indices of the rows of vertices with equal valence.

    `widths` count the unknowns of a vertex, a spoke and a corner. `indices` may be empty.

    At corner v, entry (r, j) is minus the triangle's row of `table` times placed[v, :, r, j],
    or without that its item items[v, r, j]. Its column is unknown columns[1, v, j] of entity
    columns[0, v, j]. Here j runs over the vertex, two spokes and the corner.
    """
    own, along, beyond = widths
    n, n_spokes = spokes.shape
    n_corners = corners.shape[1]
    k = own + 2 * along + beyond
    is_factored = len(placed) > 0
    has_indices = len(indices) > 0
    size = own * k
    n_entities = starts.shape[1]
    width = own + n_spokes * along + n_corners * beyond
    clear(values, 0, len(values))
    for e in range(n):
        for c in range(n_corners):
            corner = index(entry(corners, e * n_corners + c))
            t = np.intp(corner // index(3))
            v = np.intp(corner % index(3))
            later = entry(corners, min(e * n_corners + c + AHEAD, corners.size - 1)) // 3
            prefetch(cell_edges, 3 * later)
            prefetch(table, later * stride)
            prefetch(starts, later * n_entities)
            # Edge i lies opposite vertex i, and runs from its lower vertex to its higher one.
            one = 2 * entry(cell_edges, 3 * t + (v == 0)) + (v == 2)
            other = 2 * entry(cell_edges, 3 * t + 2 - (v == 2)) + (v > 0)
            shift_one = 0
            shift_other = -along
            for s in range(e * n_spokes, (e + 1) * n_spokes):
                shift_one += along * (entry(spokes, s) < one)
                shift_other += along * (entry(spokes, s) < other)
            if is_factored:
                at = v * stride * size
                row = t * stride
                subtract_column(scratch, 0, 0, placed, at, size, table, row, 1, size, stride, 0)
            shift_corner = (n_spokes - 2) * along + c * beyond
            for r in range(own):
                for j in range(k):
                    shift = shift_one if j < own + along else shift_other
                    shift = (j >= own) * (shift if j < k - beyond else shift_corner)
                    to = (e * own + r) * width + j + shift
                    if is_factored:
                        add(values, to, scratch, r * k + j)
                    else:
                        add(values, to, table, t * stride + entry(items, v * size + r * k + j))
                    if has_indices:
                        start = entry(starts, t * n_entities + entry(columns, v * k + j))
                        indices[index(to)] = start + entry(columns, (3 + v) * k + j)
