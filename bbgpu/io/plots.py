"""Pictures of meshes, fields, modes and sweeps, with Matplotlib."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.evaluation import OnMesh
from bbgpu.mesh import Mesh
from bbgpu.physics import WaveguideMode, WaveguideModes
from bbgpu.problems.eigs import Modes
from bbgpu.sweeps.store.result import Sweep
from bbgpu_backends import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawable: TypeAlias = Mesh | OnMesh | Sweep | Modes | WaveguideMode | WaveguideModes
Canvas: TypeAlias = Any  # flat or three-dimensional axes, whose methods differ
PARTS: dict[str, Callable] = {"real": np.real, "imag": np.imag, "abs": np.abs}
DRAWN_TRIANGLES = 40_000
ARROWS = 400


def plot(
    item: Drawable,
    *,
    ax: "Axes | Sequence[Axes] | None" = None,
    part: str | None = None,
    title: str | None = None,
) -> "Axes | np.ndarray":
    """Draw a mesh, a field, modes or a sweep.

    Parameters
    ----------
    item : Mesh, field, expression, modes or Sweep
        A batch of modes is drawn as curves.
    ax : matplotlib axes, optional
        Modes get one each, so for them it is a sequence.
    part : {"real", "imag", "abs"}, optional
        Of complex values.
    title : str, optional

    Returns
    -------
    matplotlib axes
        For modes, an array of them.

    Raises
    ------
    ImportError
        Without Matplotlib.
    TypeError
        For anything that it cannot draw.

    Examples
    --------
    >>> bb.plot(bb.unit_square(2), title="A mesh").get_title()
    'A mesh'
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plots need Matplotlib, which comes with the extra 'plot'") from None
    if part is not None and part not in PARTS:
        raise ValueError(f"part must be one of {list(PARTS)}, not {part!r}")
    if isinstance(item, WaveguideMode):
        title, item = title or f"n_eff = {item.n_eff:.6g}", item.E_t
    if isinstance(item, Modes | WaveguideModes) and not item.is_batch:
        return _gallery(plt, item, ax, part, title)
    if not isinstance(item, Mesh | OnMesh | Sweep | Modes | WaveguideModes):
        raise TypeError(f"cannot plot a {type(item).__name__}")
    mesh = item if isinstance(item, Mesh) else getattr(item, "mesh", None)
    in_space = mesh is not None and mesh.dimension == 3
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(projection="3d" if in_space else None)
    return _draw(ax, item, mesh, part, title)


def _draw(
    ax: Canvas,
    item: Mesh | OnMesh | Sweep | Modes | WaveguideModes,
    mesh: Mesh | None,
    part: str | None,
    title: str | None,
) -> "Axes":
    if (mesh is not None and mesh.dimension == 3) != (ax.name == "3d"):
        raise ValueError("a surface, and nothing else, needs axes with projection='3d'")
    if isinstance(item, Mesh):
        _mesh(ax, item)
    elif isinstance(item, OnMesh):
        _field(ax, item, part or "real")
    else:
        _curves(ax, item, part)
    if mesh is not None:
        _frame(ax, mesh)
    if title:
        ax.set_title(title)
    return ax


def _literal(name: object) -> str:
    """A name as a label: not mathematics, and not hidden for starting with an underscore."""
    return " " * str(name).startswith("_") + str(name).replace("$", r"\$")


def _frame(ax: Canvas, mesh: Mesh) -> None:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    margin = 0.03 * (high - low).max()
    for axis, start, stop in zip("xyz", low - margin, high + margin, strict=False):
        getattr(ax, f"set_{axis}lim")(start, stop)
    ax.set_aspect("equal")
    if mesh.dimension == 3:
        ax.locator_params(nbins=4)


def _lattice(mesh: Mesh, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and their small triangles, as many as a picture can use."""
    n = int(np.clip(np.sqrt(DRAWN_TRIANGLES / mesh.dimension / mesh.n_triangles), 1, wanted))
    unit = np.eye(3, dtype=int)
    upright = bernstein.indices(n - 1)[:, None] + unit
    inverted = bernstein.indices(n - 2)[:, None] + 1 - unit if n > 1 else upright[:0]
    return bernstein.indices(n).T / n, bernstein.position(n, np.concatenate([upright, inverted]))


def _polygons(ax: Canvas, corners: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    kind: Callable = Poly3DCollection if ax.name == "3d" else PolyCollection
    collection = kind(corners, **style)
    (ax.add_collection3d if ax.name == "3d" else ax.add_collection)(collection)
    return collection


def _mesh(ax: Canvas, mesh: Mesh) -> None:
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    t = np.linspace(0, 1, 7 if mesh.curved else 2)
    sides = np.stack([mesh.positions(bernstein.edge_points(edge, t)) for edge in range(3)], axis=1)
    outlines = np.concatenate([sides[:, 2], sides[:, 0], sides[:, 1, ::-1]], axis=1)
    colours, handles = np.tile([0.95, 0.95, 0.95, 1.0], (mesh.n_triangles, 1)), []
    for i, (name, triangles) in enumerate(
        sorted(mesh.regions.items(), key=lambda part: -len(part[1]))
    ):
        colours[triangles] = colour = colormaps["Pastel1"](i % 8)
        handles.append(Patch(facecolor=colour, label=_literal(name)))
    _polygons(
        ax,
        outlines,
        facecolors=colours,
        edgecolors="0.35",
        linewidths=min(0.5, 12 / mesh.n_triangles**0.5),
    )
    for name in mesh.boundaries:
        curves = sides.reshape(-1, *sides.shape[2:])[
            mesh.topology.sides[mesh.select_edges(name), 0]
        ]
        broken = np.pad(curves, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        handles += ax.plot(
            *broken.reshape(-1, mesh.dimension).T, linewidth=2, label=_literal(name), zorder=5
        )
    if handles:
        ax.legend(handles=handles[:20], loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def _field(ax: Canvas, u: OnMesh, part: str) -> None:
    mesh = u.mesh
    barycentric, small = _lattice(mesh, 3 * u.degree + 2)
    points, values = mesh.positions(barycentric), to_numpy(u.sample(barycentric))
    if u.shape:
        values = np.linalg.norm(values.reshape(-1, *points.shape[:2]), axis=0)
    values = PARTS[part](values) if not u.shape else values
    low, high = values.min(), values.max()
    signed = min(-low, high) > 0.05 * max(-low, high)
    style = (
        {"cmap": "RdBu_r", "clim": (min(low, -high), max(high, -low))}
        if signed
        else {"cmap": "viridis", "clim": (low, high)}
    )
    if mesh.dimension == 2:
        triangles = (small + points.shape[1] * np.arange(mesh.n_triangles)[:, None, None]).reshape(
            -1, 3
        )
        image = ax.tripcolor(
            *points.reshape(-1, 2).T, triangles, values.ravel(), shading="gouraud", rasterized=True
        )
    else:
        image = _polygons(ax, points[:, small].reshape(-1, 3, 3), antialiased=False, linewidths=0)
        image.set_array(values[:, small].mean(axis=2).ravel())
    image.set(**style)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, pad=0.03 if mesh.dimension == 2 else 0.12)
    if u.shape == (mesh.dimension,):
        _arrows(ax, u, np.imag if part == "imag" else np.real, high)


def _arrows(ax: Canvas, u: OnMesh, part: Callable, longest: float) -> None:
    mesh = u.mesh
    spacing = np.sqrt(mesh.area / ARROWS)
    if mesh.dimension == 2:
        lines = [np.arange(x.min() + spacing / 2, x.max(), spacing) for x in mesh.points.T]
        places = np.reshape(np.meshgrid(*lines), (2, -1))
        places = places[:, mesh.locate(places.T)[0] >= 0]
        vectors = part(to_numpy(u(*places))) * spacing / (longest or 1)
        ax.quiver(
            *places,
            *vectors,
            color="white",
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="mid",
            minlength=0,
        )
        return
    centre = bernstein.nodes(0)
    places = mesh.positions(centre)[:, 0]
    chosen = np.unique(np.floor(places / spacing), axis=0, return_index=True)[1]
    if mesh.betti[
        2
    ]:  # Matplotlib cannot hide lines behind a surface, so only those in front are drawn
        up, around = np.radians([ax.elev, ax.azim])
        eye = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
        corners = mesh.points[mesh.triangles[chosen]]
        chosen = chosen[
            np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) @ eye > 0
        ]
    vectors = part(to_numpy(u.sample(centre)))[:, chosen, 0] * spacing / (longest or 1)
    ax.computed_zorder = False
    ax.quiver(*places[chosen].T, *vectors, color="black", linewidth=0.7, zorder=5)


def _gallery(
    plt: ModuleType,
    modes: Modes | WaveguideModes,
    axes: Canvas,
    part: str | None,
    title: str | None,
) -> Any:
    if isinstance(modes, Modes):
        shown = [
            (u[0] if isinstance(u, tuple) else u, f"λ = {value:.6g}")
            for u, value in zip(modes, modes.values, strict=True)
        ]
    else:
        shown = [
            (mode.E_t, f"n_eff = {mode.n_eff:.6g}") for mode in modes if np.isfinite(mode.n_eff)
        ]
    if axes is None:
        columns = min(len(shown), 3) or 1
        rows = -(-len(shown) // columns) or 1
        figure = plt.figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
        axes = [
            figure.add_subplot(
                rows, columns, i + 1, projection="3d" if u.mesh.dimension == 3 else None
            )
            for i, (u, _) in enumerate(shown)
        ]
        figure.suptitle(title or "")
    for ax, (u, label) in zip(np.ravel(axes), shown, strict=False):
        plot(u, ax=ax, part=part, title=label)
    return axes


def _curves(ax: Canvas, item: Sweep | Modes | WaveguideModes, part: str | None) -> None:
    varying = {name: x for name, x in item.parameters.items() if (x != x[0]).any()}
    label, x = next(iter(varying.items()), ("sample", np.arange(len(item))))
    x = x if x.dtype.kind == "U" else x.real
    if isinstance(item, WaveguideModes):
        ax.plot(x, PARTS[part or "real"](item.n_eff))
        ax.set(xlabel=_literal(label), ylabel="effective index")
    elif isinstance(item, Modes):
        ax.plot(x, PARTS[part or "real"](item.values))
        ax.set(xlabel=_literal(label), ylabel="eigenvalue")
    else:
        numbers = {name: values for name, values in item.outputs.items() if values.ndim == 1}
        for name, values in (numbers or {"residual": item.residuals}).items():
            shown = _literal(name) if part in ("real", "imag") else f"|{_literal(name)}|"
            ax.plot(x, np.where(item.ok, PARTS[part or "abs"](values), np.nan), label=shown)
        ax.set(xlabel=_literal(label), yscale="linear" if part in ("real", "imag") else "log")
        ax.legend(frameon=False)
    ax.grid(alpha=0.3)
