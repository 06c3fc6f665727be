"""The choice of a picture, and of its axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from bbgpu.calculus.evaluation import OnMesh
from bbgpu.core.text import number_text
from bbgpu.mesh import Mesh
from bbgpu.physics import WaveguideMode, WaveguideModes
from bbgpu.problems.eigs import Modes
from bbgpu.spaces import Field

from .canvas import PARTS, Canvas, frame
from .curves import Curves, draw_curves
from .fields import draw_field
from .meshes import draw_mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawable: TypeAlias = Mesh | OnMesh | WaveguideMode | Curves
FAINT = 0.06  # of a mode's peak; where it is weaker, the picture of a waveguide ends


def plot(
    item: Drawable,
    *,
    ax: "Axes | Sequence[Axes] | None" = None,
    part: str | None = None,
    title: str | None = None,
    label: str | None = None,
) -> "Axes | np.ndarray":
    """Draw a mesh, a field, modes or a sweep.

    Parameters
    ----------
    item : Mesh, field, expression, modes, Sweep, bands or S-parameters
        A batch of modes is drawn as curves.
    ax : matplotlib axes, optional
        Modes get one each, so for them it is a sequence.
    part : {"real", "imag", "abs"}, optional
        Of complex values.
    title : str, optional
    label : str, optional
        A field's name, for its colour bar.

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
    if isinstance(item, Modes | WaveguideModes) and not item.is_batch:
        return _gallery(item, ax, part, title, label)
    if not isinstance(item, Drawable):
        raise TypeError(f"cannot plot a {type(item).__name__}")
    if isinstance(item, OnMesh) and item.batch:
        raise ValueError(
            f"this is a batch of {item.batch}: plot one of its `samples`, or their mean"
        )
    shown = item.E_t if isinstance(item, WaveguideMode) else item
    mesh = shown if isinstance(shown, Mesh) else getattr(shown, "mesh", None)
    in_space = mesh is not None and mesh.dimension == 3
    canvas: Canvas = ax
    if ax is None:
        canvas = plt.figure(layout="constrained").add_subplot(projection="3d" if in_space else None)
    if in_space != (canvas.name == "3d"):
        raise ValueError("a surface, and nothing else, needs axes with projection='3d'")
    if mesh is not None:
        frame(canvas, mesh)
    if isinstance(item, WaveguideMode):
        title = title or f"$n_\\mathrm{{eff}}$ = {number_text(item.n_eff, 6)}"
        label = label or "$E_t$"
        _close_in(canvas, item.E_t)
    if isinstance(shown, Mesh):
        draw_mesh(canvas, shown)
    elif isinstance(shown, OnMesh):
        draw_field(canvas, shown, part, label or "u")
    else:
        draw_curves(canvas, shown, part)
    if title:
        canvas.set_title(title)
    return canvas


def _close_in(ax: Canvas, u: Field) -> None:
    """Limit the axes to where the field is not faint."""
    sizes = np.sqrt((u * u.conj()).real.sum().per_triangle() / u.mesh.areas)
    points = u.mesh.points[u.mesh.triangles[sizes >= FAINT * sizes.max()]].reshape(-1, 2)
    left, bottom = points.min(axis=0)
    right, top = points.max(axis=0)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def _gallery(
    modes: Modes | WaveguideModes,
    axes: Canvas,
    part: str | None,
    title: str | None,
    label: str | None,
) -> Canvas:
    """Draw each mode of one sample on axes of its own."""
    import matplotlib.pyplot as plt

    is_guide = isinstance(modes, WaveguideModes)
    shown = []
    for mode, u, value in zip(modes, modes.shapes(), modes.numbers(), strict=True):
        if u is not None:
            shown.append((mode, u, None) if is_guide else (u, u, f"λ = {number_text(value, 6)}"))
    if axes is None:
        columns = min(len(shown), 3) or 1
        rows = -(-len(shown) // columns) or 1
        figure = plt.figure(figsize=(4.4 * columns, 3.2 * rows), layout="constrained")
        axes = [
            figure.add_subplot(
                rows, columns, i + 1, projection="3d" if u.mesh.dimension == 3 else None
            )
            for i, (_, u, _) in enumerate(shown)
        ]
        figure.suptitle(title or "")
    for ax, (item, _, heading) in zip(np.ravel(axes), shown, strict=False):
        plot(item, ax=ax, part=part, title=heading, label=label)
    return axes
