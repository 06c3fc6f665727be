"""A few numbers for each mode, by which the very same one is picked when it is solved again."""

import numpy as np

from bbgpu_backends import Backend, to_numpy

from ..errors import changed_since
from ..study import Record
from .eigenproblem import Spectrum
from .tracking import copies_among, mixed, nearest_isometry

# The numbers for each mode: enough to tell apart the copies of an eigenvalue.
SKETCH = 12


def _sketch(backend: Backend, spectrum: Spectrum) -> np.ndarray:
    """Sum parts of each mode's coefficients with random weights, giving (SKETCH, modes)."""
    xp = backend.xp
    columns = spectrum.local[0]
    flat = xp.reshape(columns, (-1, columns.shape[2]))
    flat = xp.concat([flat, backend.zeros((-flat.shape[0] % SKETCH, flat.shape[1]), flat.dtype)])
    weights = xp.reshape(backend.noise(flat.shape[0]), (SKETCH, 1, -1))
    return to_numpy(backend.matmul(weights, xp.reshape(flat, (SKETCH, -1, flat.shape[1]))))[:, 0]


def notes(backend: Backend, spectrum: Spectrum, count: int) -> dict[str, np.ndarray]:
    """What is stored of a sample to know its modes again. They were found among `count` modes."""
    own = {"eigenvalues": spectrum.values, "residuals": spectrum.residuals}
    own |= {"sketch": _sketch(backend, spectrum), "count": np.array(count)}
    return {name: values[None] for name, values in own.items()}


def recalled(backend: Backend, found: Spectrum, record: Record, are_modes: np.ndarray) -> Spectrum:
    """Give modes that were found again the order, mixtures and signs of the stored ones.

    `are_modes` marks the stored ones that count.
    """
    values, sketch = (record.notes[name][found.sample] for name in ("eigenvalues", "sketch"))
    groups = copies_among(found.values, values, 1e-7) & are_modes
    if (are_modes & ~groups.any(axis=0)).any():
        raise changed_since("the problem has")
    own = _sketch(backend, found)
    fit = np.zeros(groups.shape, np.result_type(own, sketch))
    for j in np.flatnonzero(are_modes):
        fit[groups[:, j], j] = np.linalg.lstsq(own[:, groups[:, j]], sketch[:, j])[0]
    mixture = fit if found.is_bilinear else nearest_isometry(fit, groups)
    again = mixed(backend, found, np.real_if_close(mixture, 1e-6))
    return again._replace(values=values if values.imag.any() else values.real)
