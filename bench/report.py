"""Tables and plots of the results."""

import numpy as np

from .harness import optional


def _text(value):
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else value


def with_means(rows):
    """A last row with the geometric mean of each speed ratio."""
    ratios = {
        name: [row[name] for row in rows if row.get(name)] for name in rows[0] if name[0] == "×"
    }
    return [
        *rows,
        {"case": "geometric mean"}
        | {name: float(np.exp(np.log(x).mean())) for name, x in ratios.items() if x},
    ]


def table(rows):
    names = list(
        dict.fromkeys(
            name for row in rows for name, x in row.items() if x is not None and name != "seconds"
        )
    )
    cells = [names, ["---"] * len(names)] + [
        [_text(row.get(name)) for name in names] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def plot(name, rows, path):
    """Speed ratios as bars; for the assembly without a rival, its throughput."""
    columns = [c for c in dict.fromkeys(c for row in rows for c in row if row[c]) if c[0] == "×"]
    columns = columns or [c for c in ("M tri/s",) if c in rows[0]]
    if not columns or not optional("matplotlib"):
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.12 * len(rows) * (1 + len(columns))), layout="constrained")
    ax, height = figure.subplots(), 0.8 / len(columns)
    for i, column in enumerate(columns):
        ax.barh(
            np.arange(len(rows)) + i * height,
            [row.get(column) or np.nan for row in rows],
            height,
            label=column,
        )
    ax.set_yticks(np.arange(len(rows)) + 0.4 - height / 2, [row["case"] for row in rows])
    ax.set(xscale="log", title=f"{name}: higher is faster")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.invert_yaxis()
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=120)
