"""Touchstone 1.1 files, whose fields vary as exp(+jωt)."""

import os

import numpy as np

from bbgpu.core.atomic import atomic_write
from bbgpu.core.types import FilePath

VERSION = 1
PAIRS = 4  # on a line


def write_touchstone(path: FilePath, hertz: np.ndarray, s: np.ndarray, names: list[str]) -> None:
    """Write S-matrices for exp(-iωt), conjugated and in order of frequency."""
    n = len(names)
    order = np.argsort(hertz)
    if not os.fspath(path).lower().endswith(f".s{n}p"):
        raise ValueError(
            f"readers take the number of ports from the name, so it must end in .s{n}p"
        )
    if not np.diff(hertz[order]).all():
        raise ValueError("a Touchstone file holds one sample for each wavelength, and these repeat")
    is_known = np.isfinite(s).all(axis=(1, 2))
    if not is_known.all():
        raise ValueError(f"sample {is_known.argmin()} failed, or has a port mode that is cut off")
    lines = [
        f"! bbgpu S-parameters, format {VERSION}",
        "! Each port is a mode at unit power, so R is nominal",
    ]
    # Escaped, a name can neither end its comment nor leave ASCII.
    lines += [
        f"! Port[{i}] = {x.encode('unicode_escape').decode()}" for i, x in enumerate(names, 1)
    ]
    lines.append("# Hz S RI R 50")
    for frequency, matrix in zip(hertz[order].tolist(), s[order].conj(), strict=True):
        rows = matrix.T.reshape(1, -1) if n == 2 else matrix  # two ports alone go by column
        pieces = [row[i : i + PAIRS] for row in rows for i in range(0, len(row), PAIRS)]
        texts = [" ".join(f"{x.real:.16e} {x.imag:.16e}" for x in piece) for piece in pieces]
        lines.append(f"{frequency:.16e} " + "\n  ".join(texts))
    with atomic_write(path) as file:
        file.write(("\n".join(lines) + "\n").encode("ascii"))
