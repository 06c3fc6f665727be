"""A planar device's equations, for a chunk of samples at once.

The ports' exact condition is dense, which the factorization of triangles cannot hold. So that has
a local absorbing condition, and an iteration on the ports' few unknowns corrects it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.core.caching import Cached
from bbgpu.core.types import Name
from bbgpu.forms import mass
from bbgpu.spaces import Dirichlet
from bbgpu.systems.chunks import valid_meshes
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu.systems.system import System
from bbgpu_backends import HOST, Array, Sparse, to_numpy

from ..planar import ScalarWaves
from ..walls import Walls
from .port import Port

TOLERANCE = 1e-12  # of the iteration


class Device(Cached):
    """A planar device: its form with a local absorbing condition, its walls and its ports."""

    def __init__(
        self, waves: ScalarWaves, wavelengths: np.ndarray, counts: dict[Name, int], walls: Walls
    ) -> None:
        space = waves.space
        mesh = waves.space.mesh
        self.backend = waves.space.backend
        self.wavenumbers = 2 * np.pi / wavelengths
        self.space = space
        edges = np.concatenate([mesh.select_edges(name) for name in counts])
        if len(np.unique(edges)) < len(edges):
            raise ValueError("two ports share an edge")
        fixed = walls.electric(mesh, [edges])
        if waves.is_magnetic:
            if (fixed < mesh.topology.n_interior_edges).any():
                raise ValueError("for 'Hz', a conductor inside the mesh must be a hole, not a line")
            fixed = np.setdiff1d(mesh.select_edges(), np.concatenate([fixed, edges]))
        media = waves.A if waves.is_magnetic else waves.B
        typical = np.median([x.range().modulus for x in media], axis=0)
        self.absorption = self.wavenumbers * np.sqrt(typical)
        stiffness, inertia = waves.pencil()
        absorber = 1j * self.absorption * mass(space, boundary=edges)
        self.form = stiffness - self.wavenumbers**2 * inertia - absorber
        self.system = System.of(self.form, None, Dirichlet(on=fixed))
        dofs = self.dofs
        self.ports = [Port(name, count, waves, dofs) for name, count in counts.items()]
        self.n_inputs = sum(counts.values())  # the modes of all ports

    @property
    def dofs(self) -> FreeDofs:
        return self.cached("dofs", lambda: FreeDofs(self.system.structure))

    def operator(self, chunk: Chunk) -> Operator:
        block_form = self.system.block_form
        return Operator(
            self.dofs,
            block_form.parts(chunk),
            block_form.symmetric,
            repeats=4 * len(self.wavenumbers),
        )

    def traces(self, columns: Array) -> Array:
        """The rows of some columns that lie on the ports."""
        return self.backend.apply(self._selection()[0], columns)

    def spread(self, rows: Array) -> Array:
        return self.backend.apply(self._selection()[1], rows)

    def _selection(self) -> tuple[Sparse, Sparse]:
        def compute() -> tuple[Sparse, Sparse]:
            unknowns = np.concatenate([x.unknowns for x in self.ports])
            matrix = HOST.selection(unknowns, self.dofs.size)
            return self.backend.sparse(matrix), self.backend.sparse(matrix.T.tocsr())

        return self.cached("selection", compute)


class ScatteringSolution(NamedTuple):
    """The S-matrices, errors and fields of a chunk.

    Arrays have samples first, but for the columns x.
    """

    s: np.ndarray
    n_eff: np.ndarray
    residuals: np.ndarray
    backward_errors: np.ndarray
    x: Array
    method: str = "direct"


def _diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """Join matrices (samples, rows, columns) into a block diagonal one for each sample."""
    ends = np.cumsum([(0, 0)] + [x.shape[1:] for x in blocks], axis=0)
    total = np.zeros((len(blocks[0]), *ends[-1]), complex)
    for block, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        total[:, top:bottom, left:right] = block
    return total


class ScatteringSystem:
    """A chunk's equations (A + Eᵀ correction E) x = Eᵀ loads, where E takes the traces on the
    ports.
    """

    def __init__(self, device: Device, chunk: Chunk) -> None:
        self.device = device
        self.chunk = chunk
        self.backend = device.backend
        self.operator = device.operator(chunk)
        self.is_valid = valid_meshes(device.system, chunk)
        k, absorption = (x[chunk.samples] for x in (device.wavenumbers, device.absorption))
        modes = [port.modes(chunk, k) for port in device.ports]
        self.correction = 1j * _diagonal(
            [absorption[:, None, None] * x.mass - x.flux for x in modes]
        )
        self.loads = _diagonal([x.loads for x in modes])
        self.n_eff = np.hstack([x.beta for x in modes]) / k[:, None]
        self.scale = (
            np.hstack([x.mass.diagonal(axis1=1, axis2=2) for x in modes])[:, :, None] ** 0.5
        )

    def _columns(self, loads: np.ndarray) -> Array:
        """Spread loads (samples, the ports' unknowns, m) into columns on the free dofs."""
        rows = loads.transpose(1, 2, 0).reshape(loads.shape[1], -1)
        return self.device.spread(self.backend.asarray(np.ascontiguousarray(rows + 0j)))

    def _traces(self, columns: Array) -> np.ndarray:
        rows = to_numpy(self.device.traces(columns))
        return rows.reshape(len(rows), -1, len(self.chunk)).transpose(2, 0, 1)

    def solved(self, solve: Callable[[Array], Array]) -> Array:
        """Solve for the fields, by block GMRES on the ports' load that makes up for the
        correction.
        """
        wanted = self.loads / self.scale
        basis = wanted[:, :, :0]
        images = basis
        residual = wanted
        limits = TOLERANCE * np.linalg.norm(wanted, axis=1)
        while basis.shape[2] < basis.shape[1] and (np.linalg.norm(residual, axis=1) > limits).any():
            new = np.linalg.qr(np.concatenate([basis, residual], axis=2))[0][:, :, basis.shape[2] :]
            response = self.correction @ self._traces(solve(self._columns(new * self.scale)))
            basis = np.concatenate([basis, new], axis=2)
            images = np.concatenate([images, new + response / self.scale], axis=2)
            axes, triangle = np.linalg.qr(images)
            shares = axes.conj().mT @ wanted
            residual = wanted - axes @ shares
        return solve(self._columns(basis @ np.linalg.solve(triangle, shares) * self.scale))

    def measured(self, x: Array) -> ScatteringSolution:
        """Compute S from the fields, and their true residuals under the exact condition."""
        traces = self._traces(x)
        samples = len(self.chunk)
        image = self.operator.apply(x) + self._columns(self.correction @ traces)
        norms = self.operator.equilibration.residual_norms(self._columns(self.loads), x, image)
        residuals, errors = (
            np.where(self.is_valid, np.reshape(e, (-1, samples)).max(axis=0), np.nan)
            for e in (norms.scaled, norms.backward_errors)
        )
        s = -2j * self.loads.mT @ traces - np.eye(traces.shape[2])
        is_cut_off = np.isnan(self.n_eff)
        s[is_cut_off[:, :, None] | is_cut_off[:, None, :]] = np.nan
        return ScatteringSolution(s, self.n_eff, residuals, errors, x)
