"""Ready-made meshes."""

import itertools
from functools import partial

import numpy as np

from bbgpu.core.types import Numbers

from .errors import MeshError, check_size
from .geometry import Mapped
from .mesh import Mesh


def _count(value: object, name: str, at_least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or value < at_least:
        raise MeshError(f"{name} must be an integer of at least {at_least}, not {value!r}")
    return int(value)


def _grid_triangles(ids: np.ndarray, diagonals: str) -> np.ndarray:
    """Two counterclockwise triangles for each cell of a table ids[row, column] of vertices."""
    if diagonals not in ("alternating", "right", "left"):
        raise MeshError(f"diagonals must be 'alternating', 'right' or 'left', not {diagonals!r}")
    quads = np.stack([ids[:-1, :-1], ids[:-1, 1:], ids[1:, 1:], ids[1:, :-1]], axis=-1)
    even = np.indices(quads.shape[:2]).sum(axis=0) % 2 == 0
    rising = even[..., None] if diagonals == "alternating" else diagonals == "right"
    halves = np.where(rising, quads[..., [0, 1, 2, 0, 2, 3]], quads[..., [0, 1, 3, 1, 2, 3]])
    return halves.reshape(-1, 3)


def rectangle(x: Numbers, y: Numbers, diagonals: str = "alternating") -> Mesh:
    """The grid on given lines.

    Parameters
    ----------
    x, y : 1-D array
        Ascending coordinates.
    diagonals : {"alternating", "right", "left"}
        How the cells are cut. "right" rises.

    Returns
    -------
    Mesh
        With the boundaries left, right, bottom and top.

    Raises
    ------
    MeshError
        If the lines do not ascend.

    Examples
    --------
    >>> bb.rectangle([0, 1, 3], [0, 2]).area
    6.0
    """
    x = np.asarray(x, float)
    y = np.asarray(y, float)
    if any(lines.ndim != 1 or len(lines) < 2 or not (np.diff(lines) > 0).all() for lines in (x, y)):
        raise MeshError("x and y must each be two or more ascending coordinates")
    check_size(2 * (len(x) - 1) * (len(y) - 1))
    ids = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    sides = {"left": ids[:, 0], "right": ids[:, -1], "bottom": ids[0], "top": ids[-1]}
    return Mesh(
        np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2),
        _grid_triangles(ids, diagonals),
        boundaries={name: np.stack([v[:-1], v[1:]], axis=1) for name, v in sides.items()},
    )


def unit_square(n: int, diagonals: str = "alternating") -> Mesh:
    """The unit square in n × n cells.

    Parameters
    ----------
    n : int
    diagonals : {"alternating", "right", "left"}
        How the cells are cut. "right" rises.

    Returns
    -------
    Mesh
        With the boundaries left, right, bottom and top.

    Raises
    ------
    MeshError
        If n is not a positive integer.

    Examples
    --------
    >>> bb.unit_square(4).n_triangles
    32
    """
    check_size(2 * _count(n, "n") ** 2)
    return rectangle(np.arange(n + 1) / n, np.arange(n + 1) / n, diagonals)


def _onto_sphere(*x: np.ndarray) -> list[np.ndarray]:
    inverse = (x[0] * x[0] + x[1] * x[1] + x[2] * x[2]) ** -0.5
    return [component * inverse for component in x]


def _onto_sphere_jacobian(*x: np.ndarray) -> list[list[np.ndarray]]:
    squared = 1.0 / (x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
    inverse = squared**0.5
    scaled = [-inverse * squared * component for component in x]
    return [
        [scaled[i] * x[j] + inverse if i == j else scaled[i] * x[j] for j in range(3)]
        for i in range(3)
    ]


def sphere(q: int) -> Mesh:
    """The exact unit sphere, from an icosahedron.

    Parameters
    ----------
    q : int
        The parts into which each edge is cut.

    Returns
    -------
    Mesh
        Of 20 q² curved triangles.

    Raises
    ------
    MeshError
        If q is not a positive integer.

    Examples
    --------
    >>> print(f"{bb.sphere(2).area / np.pi:.6f}")
    4.000000
    """
    check_size(20 * _count(q, "q") ** 2)
    golden = (1 + 5**0.5) / 2
    signs = np.array([[0, a, b * golden] for a in (-1, 1) for b in (-1, 1)])
    corners = np.concatenate([np.roll(signs, shift, axis=1) for shift in range(3)])
    triples = np.array(list(itertools.combinations(range(12), 3)))
    lengths = np.linalg.norm(corners[triples] - corners[np.roll(triples, 1, axis=1)], axis=2)
    faces = triples[lengths.max(axis=1) < 2.5]
    faces = np.where(np.linalg.det(corners[faces])[:, None] > 0, faces, faces[:, ::-1])
    i, j = np.mgrid[: q + 1, : q + 1].reshape(2, -1)
    lattice = _grid_triangles(np.arange((q + 1) ** 2).reshape(q + 1, q + 1), "left")
    lattice = lattice[((i + j)[lattice] <= q).all(axis=1)]
    # A point's integer weights on the corners name it exactly, whichever face it is seen from.
    weights = np.stack([q - i - j, j, i], axis=1)
    names = np.sort(np.where(weights > 0, weights * 12 + faces[:, None], 0), axis=2)
    keys = (names @ (12 * (q + 1)) ** np.arange(3))[:, lattice]
    _, first, triangles = np.unique(keys, return_index=True, return_inverse=True)
    points = (weights @ corners[faces])[:, lattice].reshape(-1, 3)[first]
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    flat = Mesh(points, triangles.reshape(-1, 3))
    return flat.reshaped(Mapped(flat.geometry, _onto_sphere, _onto_sphere_jacobian))


def _onto_torus(
    major: float, minor: float, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> list[np.ndarray]:
    rho = (x * x + y * y) ** 0.5
    shrink = minor / ((rho - major) ** 2 + z * z) ** 0.5
    spread = (major + (rho - major) * shrink) / rho
    return [x * spread, y * spread, z * shrink]


def _onto_torus_jacobian(
    major: float, minor: float, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> list[list[np.ndarray]]:
    """The Jacobian of the nearest-point map onto a torus, from its two principal directions."""
    rho = (x * x + y * y) ** 0.5
    distance = ((rho - major) ** 2 + z * z) ** 0.5
    cosine = (rho - major) / distance
    sine = z / distance
    around = [-y / rho, x / rho, 0 * x]
    across = [-sine * x / rho, -sine * y / rho, cosine]
    long = (major + minor * cosine) / rho
    short = minor / distance
    return [
        [long * around[i] * around[j] + short * across[i] * across[j] for j in range(3)]
        for i in range(3)
    ]


def torus(n: int, major: float = 1.0, minor: float = 0.4) -> Mesh:
    """The exact torus around the z axis.

    Parameters
    ----------
    n : int
        Cells around the tube, at least 4.
    major, minor : float
        The radii of the ring and of the tube.

    Returns
    -------
    Mesh

    Raises
    ------
    MeshError
        Unless 0 < minor < major.

    Examples
    --------
    >>> bb.torus(6).betti
    (1, 2, 1)
    """
    if not 0 < minor < major:
        raise MeshError(f"the radii must satisfy 0 < minor < major, not {minor} and {major}")
    m = 2 * round(_count(n, "n", 4) * major / minor / 2)
    check_size(2 * n * m)
    across, around = np.mgrid[:n, :m] * 2 * np.pi / np.array([n, m])[:, None, None]
    rho = major + minor * np.cos(across)
    points = np.stack([rho * np.cos(around), rho * np.sin(around), minor * np.sin(across)], axis=-1)
    ids = np.pad(np.arange(n * m).reshape(n, m), (0, 1), mode="wrap")
    flat = Mesh(points.reshape(-1, 3), _grid_triangles(ids, "right"))
    phi = partial(_onto_torus, major, minor)
    jacobian = partial(_onto_torus_jacobian, major, minor)
    return flat.reshaped(Mapped(flat.geometry, phi, jacobian))
