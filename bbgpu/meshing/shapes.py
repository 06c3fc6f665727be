"""Meshes of named polygons and circles."""

from collections.abc import Mapping, Sequence

import numpy as np

from bbgpu.core.checks import check_integer
from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh, MeshError

from .drawing import Drawing, own_model
from .outlines import Circle, Shape, corners_of, pieces_of


def mesh_shapes(
    shapes: Mapping[str, Shape],
    size: float | Mapping[str, float] | None = None,
    *,
    within: str | None = None,
    holes: Sequence[str] = (),
    periodic: Numbers = (),
    degree: int = 4,
) -> Mesh:
    """A mesh of named shapes, made by Gmsh. Where they overlap, the earlier one wins.

    Parameters
    ----------
    shapes : dict
        By name: a Shapely polygon, a `Circle`, or a list of them. Shapely lines name edges.
    size : float or dict by name, optional
        Of the cells. They grow away from the named parts, up to a tenth of the whole.
    within : str, optional
        The shape outside of which all is cut away.
    holes : list of str
        Shapes that are cut out. Their outlines become boundaries.
    periodic : rows (x, y)
        Translations that take one side to another, whose vertices will then match.
    degree : int
        Of the curved cells, if there are circles.

    Returns
    -------
    Mesh
        With those of the sides left, right, bottom and top that it has.

    Raises
    ------
    ImportError
        Without Gmsh.
    MeshError
        If a shape is not valid or is wholly hidden, or no sides are periodic.

    Examples
    --------
    >>> fibre = bb.mesh_shapes({"core": bb.Circle(1), "glass": bb.Circle(3)}, {"core": 0.4})
    >>> print(f"{fibre.areas[fibre.regions['core']].sum():.5f}")
    3.14159
    """
    pieces = {name: list(pieces_of(shape, name)) for name, shape in shapes.items()}
    sizes = dict(size) if isinstance(size, Mapping) else {}
    holes = [holes] if isinstance(holes, str) else holes
    unknown = {*sizes, *holes, within} - {*pieces, None}
    if unknown:
        raise MeshError(f"unknown shape {unknown.pop()!r}; the shapes are {list(pieces)}")
    if not pieces or not all(pieces.values()):
        raise MeshError("there must be a shape, and none may be empty")
    corners = np.vstack([corners_of(x) for own in pieces.values() for x in own])
    extent = float(np.ptp(corners, axis=0).max())
    largest = (
        max([extent / 10, *sizes.values()]) if size is None or isinstance(size, Mapping) else size
    )
    if not all(0 < x < np.inf for x in (extent, largest, *sizes.values())):
        raise MeshError("the shapes must be finite, and the sizes of cells positive")
    is_round = any(isinstance(x, Circle) for own in pieces.values() for x in own)
    degree = check_integer(degree, "degree", 1, 10) if is_round else 1
    with own_model() as gmsh:
        drawing = Drawing(gmsh, corners.min(axis=0), extent)
        for name, own in pieces.items():
            for piece in own:
                drawing.add(name, piece)
        drawing.join()
        drawing.resolve_overlaps(within, holes)
        shifts = np.asarray(periodic, float)
        if shifts.size:
            drawing.make_periodic(shifts.reshape(-1, 2))
        drawing.set_sizes(sizes, largest)
        return drawing.meshed(degree)
