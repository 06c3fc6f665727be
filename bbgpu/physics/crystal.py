"""The bands of a photonic crystal."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.calculus.batched.summands import length_of
from bbgpu.calculus.coefficients import Coefficient, Evaluable
from bbgpu.core.checks import check_integer
from bbgpu.core.types import FilePath, Numbers
from bbgpu.mesh import Mesh
from bbgpu.problems.eigs import Modes, eigs
from bbgpu.spaces import H1, Dirichlet, Periodic
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.store.result import Results
from bbgpu.sweeps.store.table import Table
from bbgpu_backends import Backend

from .dispersion import arity
from .lattice import checked_lattice, joined_sides, path_through
from .planar import ScalarWaves
from .stretching import Stretching

NARROWEST = 1e-3  # over its middle; a narrower gap may be a degeneracy that the mesh has split


class Gap(NamedTuple):
    """A band gap, between two frequencies."""

    band: int  # the one below it
    low: float
    high: float


class Bands(Results):
    """A band structure: `frequencies[point, band]` is 1 / wavelength, and `[point]` the modes.

    `path` holds fractions of the reciprocal vectors, and `labels` names some of its rows.
    """

    def __init__(
        self, modes: Modes, path: np.ndarray, labels: dict[int, str], lattice: np.ndarray
    ) -> None:
        self.modes = modes
        self.table = modes.table
        self.path = path
        self.labels = labels
        self.wavevectors = 2 * np.pi * path @ np.linalg.inv(lattice).T
        steps = np.linalg.norm(np.diff(self.wavevectors, axis=0), axis=1)
        self.distances = np.append(0, np.cumsum(steps))
        # The root would make much of the rounding in a zero.
        is_gamma = (path == np.rint(path)).all(axis=1, keepdims=True)
        is_zero = is_gamma & (abs(modes.values) * abs(np.linalg.det(lattice)) < 1e-8)
        values = np.where(is_zero, 0, modes.values)
        squares = values if np.iscomplexobj(values) else values.clip(min=0)
        self.frequencies = np.sqrt(squares) / (2 * np.pi)

    @property
    def gaps(self) -> list[Gap]:
        """The gaps along this path, between the bands that were computed,
        that are wider than 0.1%.
        """
        lows = self.frequencies.real.max(axis=0)[:-1]
        highs = self.frequencies.real.min(axis=0)[1:]
        is_open = highs - lows > NARROWEST * (highs + lows) / 2
        return [Gap(i, float(lows[i]), float(highs[i])) for i in np.flatnonzero(is_open).tolist()]

    def exported(self) -> Table:
        table = self.table.with_outputs({"frequencies": self.frequencies})
        table.labels = replace(table.labels, dimensions={"frequencies": ["band"]})
        return table

    def __len__(self) -> int:
        return len(self.path)

    def __getitem__(self, point: int) -> Modes:
        modes: Modes = self.modes[point]
        return modes

    def __repr__(self) -> str:
        gaps = ", ".join(f"{x.low:.6g} to {x.high:.6g}" for x in self.gaps) or "none"
        return f"<Bands: {self.frequencies.shape[1]} at {len(self)} points; gaps: {gaps}>"


def bands(
    mesh: Mesh,
    permittivity: Coefficient,
    path: str | Numbers,
    k: int = 6,
    *,
    lattice: Numbers,
    polarization: str = "Ez",
    degree: int = 4,
    points: int = 61,
    backend: str | Backend = "auto",
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
) -> Bands:
    """The lowest k bands of a two-dimensional crystal, along a path through its Brillouin zone.

    Parameters
    ----------
    mesh : Mesh
        One cell, whose opposite sides have matching vertices. Holes in it are perfect conductors.
    permittivity : number, tensor, coefficient, or a dict of these by region
    path : str, or rows of two numbers
        Letters such as "GXMG" (with Y, on a rectangular lattice) or "GMKG" (on a hexagonal one).
        Or the points themselves, as fractions of the reciprocal vectors.
    k : int
    lattice : two vectors (x, y)
    polarization : {"Ez", "Hz"}
        The field that points out of the plane.
    degree : int
    points : int
        Along a path of letters.
    backend : {"auto", "numpy", "cupy"}
    executor, checkpoint : optional
        As in `sweep`.

    Returns
    -------
    Bands
        With `frequencies[point, band]` as 1 / wavelength, `gaps`, and `[point]` for the modes.

    Raises
    ------
    MeshError
        If the mesh is not a cell of the lattice.
    ValueError
        If the permittivity depends on the wavelength, or its real part is not positive.

    Examples
    --------
    >>> empty = bb.bands(bb.unit_square(3), 4, [[0.25, 0]], 2, lattice=np.eye(2))
    >>> empty.frequencies.round(4).tolist()
    [[0.125, 0.375]]
    """
    vectors = checked_lattice(lattice)
    stretching = Stretching.of(mesh, None)
    rows, labels = path_through(path, vectors, check_integer(points, "points", 1, 2**31))
    values: Iterable = (
        permittivity.values() if isinstance(permittivity, Mapping) else [permittivity]
    )
    if any(callable(x) and not isinstance(x, Evaluable) and arity(x) != 2 for x in values):
        raise ValueError(
            "the permittivity of bands cannot depend on the wavelength, which is sought"
        )
    if mesh.batch or length_of(permittivity):
        raise ValueError(
            "the samples of bands are the points of the path: take one crystal at a time"
        )
    waves = ScalarWaves(
        H1(mesh, degree, backend=backend), permittivity, np.ones(1), polarization, stretching
    )
    if any((x.range().least <= 0).any() for x in waves.A + waves.B if x.parts[0].weights.size):
        raise ValueError(
            "bands need a permittivity with a positive real part: cut a metal out as a hole"
        )
    joined = joined_sides(mesh, vectors)
    bloch = [Periodic(x.source, x.target, 2 * np.pi * rows @ x.step) for x in joined]
    holes = np.setdiff1d(
        mesh.select_edges(), np.concatenate([edges for x in joined for edges in x[:2]])
    )
    walls = [] if waves.is_magnetic or not len(holes) else [Dirichlet(on=holes)]
    parameters = {"k1": rows[:, 0], "k2": rows[:, 1]}
    modes = eigs(
        *waves.pencil(),
        k,
        [bloch, walls],
        executor=executor,
        checkpoint=checkpoint,
        parameters=parameters,
    )
    return Bands(modes, rows, labels, vectors)
