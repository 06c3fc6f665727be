"""The shapes that can be meshed: true circles, and what Shapely draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from bbgpu.mesh import MeshError


class Shapely(Protocol):
    """Any geometry that offers GeoJSON, as Shapely's do."""

    @property
    def __geo_interface__(self) -> Mapping: ...


@dataclass(frozen=True)
class Circle:
    """A true disc, or a ring, for `mesh_shapes`.

    Parameters
    ----------
    radius : float
    centre : (x, y)
    inner : float
        The radius of its hole.

    Raises
    ------
    MeshError
        Unless 0 ≤ inner < radius.

    Examples
    --------
    >>> bb.Circle(2, inner=1.5).centre
    (0.0, 0.0)
    """

    radius: float
    centre: Sequence[float] = (0.0, 0.0)
    inner: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.inner < self.radius < np.inf:
            raise MeshError(
                f"a circle needs 0 ≤ inner < radius, not {self.inner} and {self.radius}"
            )
        if np.shape(self.centre) != (2,) or not np.isfinite(self.centre).all():
            raise MeshError(f"a circle's centre is (x, y), not {self.centre!r}")


Shape: TypeAlias = Circle | Shapely | Sequence["Shape"]


@dataclass(frozen=True)
class Outline:
    """A polygon's loops, of which the first is the outer one; or one open line."""

    loops: list[np.ndarray]
    is_line: bool


def pieces_of(shape: Shape | Mapping, name: str) -> Iterator[Circle | Outline]:
    """Yield the circles, polygons and lines of which a shape consists."""
    if isinstance(shape, Circle):
        yield shape
        return
    if isinstance(shape, list | tuple):
        yield from (piece for x in shape for piece in pieces_of(x, name))
        return
    if not getattr(shape, "is_valid", True):
        raise MeshError(f"the shape {name!r} is not valid: it may cross itself")
    given = getattr(shape, "__geo_interface__", shape)
    data = given if isinstance(given, Mapping) else {}
    kind = data.get("type", "")
    if kind == "GeometryCollection":
        yield from pieces_of(list(data["geometries"]), name)
    elif kind.removeprefix("Multi") in ("Polygon", "LineString", "LinearRing"):
        for part in data["coordinates"] if kind.startswith("Multi") else [data["coordinates"]]:
            loops = part if kind.endswith("Polygon") else [part]
            if len(loops) and len(loops[0]):
                yield Outline([np.array(x, float)[:, :2] for x in loops], "Line" in kind)
    else:
        raise TypeError(f"{name!r} must be a Circle, Shapely polygons or lines, not {shape!r}")


def corners_of(piece: Circle | Outline) -> np.ndarray:
    if isinstance(piece, Circle):
        return np.asarray(piece.centre + piece.radius * np.array([[-1], [1]]))
    return np.vstack(piece.loops)
