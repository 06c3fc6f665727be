"""Grid lines that crowd towards some places."""

from itertools import pairwise

import numpy as np

from bbgpu.mesh.errors import check_size

FIRST = np.e - 1  # a first cell over the local size at its start; each next one is e times longer


def graded_lines(
    breaks: np.ndarray, finest: np.ndarray, coarsest: np.ndarray, even: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Place grid lines whose spacing grows away from the breaks. Also returns the breaks' indices.

    `finest` is the cell at each break, and `coarsest` the limit in each interval. The interval
    `even` gets an even number of cells.
    """
    near = np.geomspace(1e-9, 0.5, 200)
    shares = np.concatenate([[0], near, 1 - near[-2::-1], [1]])
    lines = [breaks[:1]]
    for i, (start, stop) in enumerate(pairwise(breaks)):
        x = start + (stop - start) * shares
        sizes = np.minimum(coarsest[i], (finest / FIRST + abs(x[:, None] - breaks)).min(axis=1))
        cells = np.append(0, np.cumsum(np.diff(x) * 2 / (sizes[1:] + sizes[:-1])))
        check_size(int(cells[-1]))
        n = max(1, int(np.ceil(cells[-1] - 1e-3)))
        n += n % 2 * (i == even)
        lines.append(np.append(np.interp(np.arange(1, n) * cells[-1] / n, cells, x), stop))
    return np.concatenate(lines), np.cumsum([len(x) for x in lines]) - 1
