"""Pictures of sweeps: outputs, eigenvalues, bands and S-parameters."""

import numpy as np

from bbgpu.physics import Bands, SParameters, WaveguideModes
from bbgpu.problems.eigs import Modes
from bbgpu.sweeps.store.result import Sweep

from .canvas import PARTS, Canvas, literal, part_of

Curves = Sweep | Modes | WaveguideModes | SParameters | Bands
LOWEST_DECIBELS = -80


def draw_curves(ax: Canvas, item: Curves, part: str | None) -> None:
    """Draw a sweep's results against the first parameter that varies."""
    ax.grid(alpha=0.3)
    if isinstance(item, Bands):
        return _bands(ax, item)
    varying = {name: x for name, x in item.parameters.items() if (x != x[0]).any()}
    label, x = next(iter(varying.items()), ("sample", np.arange(len(item))))
    x = x if x.dtype.kind == "U" else x.real
    # A line through samples that have no order would be a scribble.
    is_ordered = x.dtype.kind == "U" or (
        len(x) > 1 and abs(np.diff(np.sign(np.diff(x)))).sum() == 0
    )
    style = "-" if is_ordered else "."
    ax.set_xlabel(literal(label))
    ax.margins(x=0 if is_ordered else 0.05)
    if isinstance(item, Sweep):
        numbers = {name: values for name, values in item.outputs.items() if values.ndim == 1}
        for name, values in (numbers or {"residual": item.residuals}).items():
            shown = part_of(literal(name), part or "abs")
            ax.plot(x, np.where(item.ok, PARTS[part or "abs"](values), np.nan), style, label=shown)
        ax.set_yscale("linear" if part in ("real", "imag") else "log")
        ax.set_ylabel(shown if len(numbers) < 2 else "output")
        ax.legend(frameon=False).set_visible(len(numbers) > 1)
    elif isinstance(item, SParameters):
        _scattering(ax, x, item, part, style)
    else:
        name = "eigenvalue" if isinstance(item, Modes) else "effective index"
        values = item.numbers()
        ax.plot(x, PARTS[part or "real"](values), style)
        ax.set_ylabel(part_of(name, part or "real") if part or values.imag.any() else name)


def _scattering(ax: Canvas, x: np.ndarray, item: SParameters, part: str | None, style: str) -> None:
    """Draw the column of S for the first port's first mode."""
    names = [literal(name) for name in item.names]
    column = item.s[:, :, 0]
    if part is None:
        values = 20 * np.log10(abs(column).clip(min=10 ** (LOWEST_DECIBELS / 20)))
    else:
        values = PARTS[part](column)
    ax.plot(x, values, style, label=[f"{names[0]} → {name}" for name in names])
    ax.set_ylabel("|S| in dB" if part is None else part_of("S", part))
    ax.legend(frameon=False)


def _bands(ax: Canvas, bands: Bands) -> None:
    """Draw a band diagram, with its gaps shaded."""
    x = bands.distances
    frequencies = bands.frequencies.real
    ax.plot(x, frequencies, "-" if len(x) > 1 else ".", color="C0")
    for _, low, high in bands.gaps:
        ax.axhspan(low, high, color="C1", alpha=0.25, linewidth=0)
        text = f"gap {low:.4g} to {high:.4g}"
        ax.text(
            0.02,
            (low + high) / 2,
            text,
            transform=ax.get_yaxis_transform(),
            va="center",
            size="small",
        )
    if bands.labels:
        ax.set_xticks(x[list(bands.labels)], list(bands.labels.values()))
    ax.margins(x=0)
    ax.set(xlabel="wavevector", ylabel="frequency, as 1 / wavelength", ylim=(0, None))
