"""Layered cross-sections, as a grid whose lines follow the walls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from bbgpu.core.batch import Batch, on_host
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh, MeshError, rectangle

from .grading import graded_lines

Length: TypeAlias = Numbers | Batch
Row: TypeAlias = Sequence[tuple[str | None, Length]]
Layer: TypeAlias = tuple[str, Length] | tuple[str, Length, Row] | tuple[str, Length, Row, Length]
SAME = 1e-9  # of the width
CORNER = 1 / 8
EDGE = 1 / 50  # the cell at a corner, and at a sheet's edge, over the least feature
# A film's cells are at most so many times as long as it is thick, which suits silicon in degree 1;
# but a very thin one does not make more than so many columns.
FILM = 3
MOST_COLUMNS = 48
SIDES = "left", "right", "bottom", "top"


def _numbers(given: Length, what: str, may_be: float | None = None) -> np.ndarray:
    values = on_host(given)
    if values.ndim > 1 or not values.size or values.dtype.kind not in "iuf":
        raise MeshError(f"{what} must be a number or a 1-D array of them, not {given!r}")
    if not (((values > 0) & (values < np.inf)).all() or (values.ndim == 0 and values == may_be)):
        raise MeshError(f"{what} must be positive and finite, in every sample")
    return values.astype(float)


@dataclass
class _Layer:
    """One layer of a cross-section with its blocks.

    Each length is a number, or one for each sample.
    """

    name: str
    thickness: np.ndarray
    names: list[str]  # of the blocks
    widths: list[np.ndarray]
    angle: np.ndarray

    @staticmethod
    def of(layer: Layer) -> "_Layer":
        """Check and convert the user's tuple."""
        try:
            whole: tuple = tuple(layer) + ((), 90)[len(layer) - 2 :]
            name, thickness, row, angle = whole
            blocks = [(name if own is None else own, width) for own, width in row]
            if len(layer) < 2 or not all(isinstance(x, str) for x in (name, *dict(blocks))):
                raise TypeError
        except (TypeError, ValueError):
            raise MeshError(
                f"a layer is (name, thickness), then perhaps a list of blocks (name, width) and an "
                f"angle, but not {layer!r}"
            ) from None
        ends = 0, len(blocks) - 1
        widths = [
            _numbers(width, f"the width of {own!r}", np.inf if i in ends and ends[1] else None)
            for i, (own, width) in enumerate(blocks)
        ]
        own = _numbers(thickness, f"the thickness of {name!r}", 0 if blocks else None)
        angles = _numbers(angle, "an angle")
        if not (angles < 180).all():
            raise MeshError("the angle of a wall must be between 0 and 180 degrees")
        return _Layer(str(name), own, [str(x) for x, _ in blocks], widths, angles)

    def walls(self, width: np.ndarray) -> np.ndarray:
        """The x of the blocks' walls and of the two sides, as (bottom or top, walls, samples)."""
        if not self.names:
            return np.array([[-width / 2, width / 2]] * 2)
        widths = np.stack(np.broadcast_arrays(0 * width, *self.widths))
        top = np.cumsum(np.where(np.isinf(widths), 0, widths), axis=0)
        top -= top[-1] / 2
        top[0], top[-1] = (
            np.where(np.isinf(widths[i]), side * width / 2, top[j])
            for i, j, side in ((1, 0, -1), (-1, -1, 1))
        )
        is_solid = np.array([x != self.name for x in (self.name, *self.names, self.name)]) * 1
        run = np.where(self.angle == 90, 0, self.thickness / np.tan(np.radians(self.angle)))
        bottom = top - np.diff(is_solid)[:, None] * run * (abs(top) < (0.5 - SAME) * width)
        walls = np.array([[-width / 2, *x, width / 2] for x in (bottom, top)])
        gaps = np.diff(walls, axis=1) / width
        if (gaps[:, [0, -1]] < -SAME).any():
            raise MeshError(f"the blocks {self.names} are wider than the cross-section")
        if (gaps[:, 1:-1] <= SAME).any():
            raise MeshError(
                f"the walls of {self.names} meet or cross: they are too near for their slope"
            )
        return walls


def _interpolated(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate rows of values linearly. They are constant beyond the ends."""
    weights = np.array([np.interp(x, known, unit) for unit in np.eye(len(known))])
    return np.tensordot(weights.T, values, 1)


def _level(columns: np.ndarray, pinned: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The x (columns, samples) of all grid lines where two layers meet, from those of the walls."""
    known, first, which = np.unique(pinned, return_index=True, return_inverse=True)
    slack = SAME * (places.max(axis=0) - places.min(axis=0))
    if (abs(places - places[first][which]) > slack).any() or (
        np.diff(places[first], axis=0) <= slack
    ).any():
        raise MeshError(
            "walls of two touching layers pass each other, from sample to sample or by their "
            "slope, so that no one mesh fits: make a list of meshes, one for each sample"
        )
    return _interpolated(columns, columns[known], places[first])


class _Stack:
    """The layers on one grid, which is laid out for each wall's median and moved to
    each sample's.
    """

    def __init__(self, layers: list[_Layer], width: np.ndarray) -> None:
        if not any(x.thickness.any() for x in layers):
            raise MeshError("a cross-section needs a layer with some thickness")
        self.layers = layers
        self.walls = [x.walls(width) for x in layers]
        heights = np.cumsum([0 * width] + [x.thickness + 0 * width for x in layers], axis=0)
        self.heights = heights - heights[next((i for i, x in enumerate(layers) if x.names), 0)]
        self.rows, self.level_of = np.unique(np.median(self.heights, axis=1), return_inverse=True)
        middles = [np.median(x.mean(axis=0), axis=1) for x in self.walls]
        every = np.sort(np.concatenate(middles))
        self.breaks = every[np.append(True, np.diff(every) > SAME * np.ptp(every))]
        self.break_of = [abs(x[:, None] - self.breaks).argmin(axis=1) for x in middles]

    def spans(self) -> list[tuple[str, slice, slice]]:
        """The intervals in x and in y of each part. Those of a sheet have none in y."""
        return [
            (name, slice(*ends), slice(*self.level_of[i : i + 2]))
            for i, layer in enumerate(self.layers)
            for name, ends in zip(
                [layer.name, *layer.names, layer.name], pairwise(self.break_of[i]), strict=False
            )
            if ends[0] < ends[1] and (layer.thickness.any() or name != layer.name)
        ]

    def _resolve_films(
        self, sizes: Mapping[str, float], widest: np.ndarray, finest: np.ndarray
    ) -> None:
        """Limit the cells along each film, and beside it, unless its size is given.

        A film is a material between two others. It may guide a wave, which in cells much longer
        than its thickness turns into false modes.
        """
        names = np.empty((len(self.breaks) - 1, len(self.rows) - 1), object)
        for name, across, up in self.spans():
            names[across, up] = name
        for i, column in enumerate(names):
            interfaces = 1 + np.flatnonzero(column[1:] != column[:-1])
            for bottom, top in pairwise(interfaces.tolist()):
                if sizes.get(column[bottom]):
                    continue
                thickness = self.rows[top] - self.rows[bottom]
                longest = max(FILM * thickness, np.ptp(self.breaks) / MOST_COLUMNS)
                widest[i] = min(widest[i], longest / self._stretch(i))
                finest[[bottom, top]] = finest[[bottom, top]].clip(max=thickness)

    def _stretch(self, interval: int) -> float:
        """The most by which an interval in x is wider in some sample than in the grid."""
        ratios = [1.0]
        for walls, places in zip(self.walls, self.break_of, strict=True):
            i = np.searchsorted(places, interval, "right") - 1
            length = self.breaks[places[i + 1]] - self.breaks[places[i]]
            ratios.append((walls[:, i + 1] - walls[:, i]).mean(axis=0).max() / length)
        return max(ratios)

    def lines(self, size: float | Mapping[str, float], corner: float | None) -> list[tuple]:
        """The graded grid lines in x and in y, each with the indices of the walls among them."""
        both = (self.breaks, self.rows)
        spans = self.spans()
        sizes = dict(size) if isinstance(size, Mapping) else {name: size for name, *_ in spans}
        unknown = sizes.keys() - {name for name, *_ in spans}
        if unknown:
            raise MeshError(f"size names {unknown.pop()!r}, which is no part of the cross-section")
        default = max(np.ptp(x) for x in both) / 8 if isinstance(size, Mapping) else np.inf
        coarsest = [np.full(len(x) - 1, default) for x in both]
        finest = [np.full(len(x), np.inf) for x in both]
        for name, *intervals in spans:
            for limits, span in zip(coarsest, intervals, strict=True):
                limits[span] = limits[span].clip(max=sizes.get(name) or np.inf)
        self._resolve_films(sizes, coarsest[0], finest[1])
        for i in range(len(self.layers)):
            own = np.unique(self.break_of[i])
            levels = self.level_of[i : i + 2]
            if len(own) > 2:
                thickness = np.ptp(self.rows[levels])
                gaps = np.diff(self.breaks[own])
                gaps = np.minimum(gaps[1:], gaps[:-1])
                cells = CORNER * gaps.clip(max=thickness) if thickness else EDGE * gaps
                np.minimum.at(finest[0], own[1:-1], corner or cells)
                np.minimum.at(finest[1], levels, corner or cells.min())
        # An even number of cells across the middle keeps a symmetric guide's mesh symmetric.
        middles = [np.searchsorted(x, x[0] + (0.5 + SAME) * np.ptp(x)) - 1 for x in both]
        evens = [
            None if abs(x[i] - (x[0] + x[-1]) / 2) < SAME * np.ptp(x) else int(i)
            for x, i in zip(both, middles, strict=True)
        ]
        return list(map(graded_lines, both, finest, coarsest, evens))

    def points(self, x: np.ndarray, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The grid's points (samples, vertices, 2).

        `columns` are the indices of the walls' lines.
        """
        pins: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        has_blocks = any(layer.names for layer in self.layers)
        for i, layer in enumerate(self.layers):
            for end in (0, 1) if layer.names or not has_blocks else ():
                own = columns[self.break_of[i]], self.walls[i][end]
                pins.setdefault(self.level_of[i + end], []).append(own)
        levels = sorted(pins)
        across = np.array(
            [_level(x, *map(np.concatenate, zip(*pins[i], strict=True))) for i in levels]
        )
        heights = self.heights[np.unique(self.level_of, return_index=True)[1]]
        xs = _interpolated(y, self.rows[levels], across)
        ys = _interpolated(y, self.rows, heights)
        return (
            np.stack(np.broadcast_arrays(xs, ys[:, None]), -1)
            .reshape(-1, xs.shape[2], 2)
            .swapaxes(0, 1)
        )


def cross_section(
    layers: Sequence[Layer],
    width: Length,
    *,
    size: float | Mapping[str, float] | None = None,
    corner: float | None = None,
) -> Mesh:
    """A stack of layers with blocks in them: a strip, a rib, a slot, a coupler or a line.

    Any thickness, width or angle may be a 1-D array, which gives a batch of meshes. x = 0 is the
    middle, and y = 0 the bottom of the first layer that has blocks.

    Parameters
    ----------
    layers : list
        From the bottom up, each `(name, thickness)`, `(name, thickness, blocks)` or `(name,
        thickness, blocks, angle)`. Blocks are `(name, width)`, side by side and centred together,
        and the layer's own material fills the rest. The name None is a gap. A first or last width
        of `np.inf` reaches the side. Widths are those at the top, and the walls rise at the angle,
        in degrees. In a layer of thickness zero, blocks are lines, such as perfect conductors.
    width : float or 1-D array
    size : float or dict by name, optional
        The largest cell. By default an eighth of the cross-section, and in a material between two
        others three times its thickness, down to a 48th of the width.
    corner : float, optional
        The cell at the blocks' corners. By default, an eighth of the smallest feature there.

    Returns
    -------
    Mesh
        With a region or a boundary for each name, and the sides left, right, bottom and top.

    Raises
    ------
    MeshError
        If a length is not positive, or blocks do not fit.

    Examples
    --------
    >>> strip = bb.cross_section([("box", 1), ("air", 0.2, [("core", 0.5)]), ("air", 1)], 3)
    >>> print(f"{strip.areas[strip.regions['core']].sum():.3f}")
    0.100
    """
    own = [_Layer.of(x) for x in layers]
    width = _numbers(width, "the width")
    for value in *(size.values() if isinstance(size, Mapping) else [size]), corner:
        if value is not None and _numbers(value, "the size of a cell").ndim:
            raise MeshError("the size of a cell must be one number")
    given = [width] + [x for layer in own for x in (layer.thickness, layer.angle, *layer.widths)]
    batch = batch_length(len(x) for x in given if x.ndim)
    stack = _Stack(own, np.broadcast_to(width, batch or 1))
    (x, columns), (y, rows) = stack.lines({} if size is None else size, corner)
    grid = rectangle(x, y)
    vertices = np.arange(grid.n_vertices).reshape(len(y), len(x))
    triangles = np.arange(grid.n_triangles).reshape(len(y) - 1, len(x) - 1, 2)
    regions = dict[str, list[np.ndarray]]()
    sheets = dict[str, list[np.ndarray]]()
    for name, across, up in stack.spans():
        left = columns[across.start]
        right = columns[across.stop]
        low = rows[up.start]
        high = rows[up.stop]
        if low < high:
            regions.setdefault(name, []).append(triangles[low:high, left:right].ravel())
        elif name in SIDES:
            raise MeshError(f"the name {name!r} is taken by a side: give that line another")
        else:
            line = vertices[low, left : right + 1]
            sheets.setdefault(name, []).append(np.column_stack([line[:-1], line[1:]]))
    mesh = grid.named(
        regions={name: np.concatenate(parts) for name, parts in regions.items()},
        boundaries={name: np.concatenate(parts) for name, parts in sheets.items()},
    )
    points = np.ascontiguousarray(stack.points(x, columns, y))
    return mesh.moved(Batch(points) if batch else points[0])
