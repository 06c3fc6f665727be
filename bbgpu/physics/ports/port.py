"""A port: a straight piece of the boundary, its modes, and the exact condition that they give.

Across the port a mode solves H u = β² N u. Leaving it, a trace u has the flux i D u, where
D = N √(N⁻¹ H). That holds for all of its modes, the evanescent and the radiating ones too.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbgpu import bernstein
from bbgpu.core.batch import Chunk
from bbgpu.core.caching import Cached
from bbgpu.core.types import Name
from bbgpu.forms import Form, mass
from bbgpu.forms.algebra import weights_at
from bbgpu.forms.terms import Term
from bbgpu.mesh import MeshBatch, MeshError
from bbgpu.mesh.straightening import rounding
from bbgpu.spaces import grad
from bbgpu.systems.dofs import FreeDofs
from bbgpu_backends import HOST, to_numpy

from ..planar import ScalarWaves

LEAN = 0.005  # between equal peaks, the one further up or right wins by this
# The relative distance of eigenvalues whose modes may be mixed.
COPIES = 1e-9
# The share of a mode's square from which it is the PML's.
IN_PML = 0.3


class PortModes(NamedTuple):
    """A port's modes and its exact condition. Arrays have a first axis of samples."""

    flux: np.ndarray  # D
    loads: np.ndarray  # N u √β for each wanted mode, whose u N u is one
    beta: np.ndarray  # NaN for one that does not propagate
    mass: np.ndarray  # without any weight


class Port(Cached):
    """The unknowns on a port, and the forms of its one-dimensional eigenproblem."""

    def __init__(self, name: Name, count: int, waves: ScalarWaves, dofs: FreeDofs) -> None:
        space = waves.space
        self.name = name
        self.count = count
        self.edges = space.mesh.select_edges(name)
        self.backend = space.backend
        mesh = space.first.mesh
        triangles, local = np.divmod(mesh.topology.sides[self.edges, 0], 3)
        dofmap = space.dofmap(HOST)
        null_space = dofs.null_spaces[0]
        numbers = np.full(dofmap.size, -1)
        numbers[null_space.free] = np.arange(null_space.size)
        self.triangles = np.unique(triangles)
        traces = space.layout.traces[local]
        on_edges = numbers[dofmap.unknowns[triangles[:, None], traces]]
        self.unknowns = np.unique(on_edges[on_edges >= 0])
        # The place of each local function among the port's, or one beyond the last.
        places = np.full(null_space.size + 1, len(self.unknowns))
        places[self.unknowns] = np.arange(len(self.unknowns))
        self.table = places[numbers[dofmap.unknowns[self.triangles]]]
        self.on_edges = places[on_edges]
        self._place(waves)
        if count > len(self.unknowns):
            raise ValueError(f"the port {name!r} has too few edges for {count} modes")
        if waves.is_magnetic:
            _require_isotropy(waves, self.triangles, name)
        self.forms = [
            waves.form(waves.A, space, "axis on an edge", self.edges),
            waves.form(waves.B, space, "axis on an edge", self.edges),
            waves.form(waves.A, grad(space), "tangent of an edge", self.edges),
            mass(space, boundary=self.edges),
        ]

    def _place(self, waves: ScalarWaves) -> None:
        """Check that the port is straight, and find where its points lie along it and in a PML."""
        whole = waves.space.mesh
        stretching = waves.stretching
        degree = waves.space.degree
        mesh = waves.space.first.mesh
        name = self.name
        if not len(self.edges) or self.edges.min() < mesh.topology.n_interior_edges:
            raise MeshError(f"the port {name!r} must be a part of the mesh's boundary")
        vertices = mesh.edges[self.edges]
        every = whole.own_points().pieces() if isinstance(whole, MeshBatch) else [mesh.points[None]]
        for points in every:
            own = np.nan_to_num(points[:, vertices.ravel()])
            sizes = np.linalg.svd(own - own.mean(axis=1, keepdims=True), compute_uv=False)
            if (sizes[:, 1] > 1e-9 * sizes[:, 0] + 8 * rounding(mesh) * vertices.size**0.5).any():
                raise MeshError(f"the port {name!r} must be straight")
        ends = mesh.points[vertices]
        t = np.linspace(0, 1, 4 * degree + 1)
        points = ends[:, :1] + t[:, None] * (ends[:, 1:] - ends[:, :1])
        spans = np.ptp(ends, axis=(0, 1))
        along = points[..., int(spans[1] >= 0.999 * spans[0])]
        self.along = (along - along.min()) / np.ptp(along)
        self.basis = bernstein.basis(degree, bernstein.edge_points(2, t))[
            waves.space.layout.traces[2]
        ]
        self.absorbs = stretching.absorbs(points[..., 0], points[..., 1])
        self.lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)[:, None]
        for axis in 0, 1:
            is_stretched = np.any(stretching.stretch(points[..., axis], axis) != 1)
            if is_stretched and spans[1 - axis] > 1e-6 * spans[axis]:
                raise MeshError(f"the port {name!r} lies behind a PML, or crosses one at a slant")

    def _dense(self, term: Term, samples: int) -> np.ndarray:
        rows = (self.triangles[:, None] * samples + np.arange(samples)).ravel()
        numbers = to_numpy(self.backend.take(term.factors, self.backend.asarray(rows)))
        blocks = numbers if term.reference is None else np.tensordot(numbers, term.reference, 1)
        n = len(self.unknowns)
        table = self.table
        total = np.zeros((n + 1, n + 1, samples), blocks.dtype)
        blocks = blocks.reshape(len(table), samples, *blocks.shape[1:]).transpose(0, 2, 3, 1)
        np.add.at(total, (table[:, :, None], table[:, None, :]), blocks)
        return total[:n, :n].transpose(2, 0, 1)

    def _matrices(self, a: Form, chunk: Chunk) -> np.ndarray:
        fixed = [
            weights_at(w, chunk.samples)[:, None, None] * self.cached(x, partial(self._dense, x, 1))
            for w, x in a.fixed_terms()
        ]
        return np.sum(fixed + [self._dense(x, len(chunk)) for x in a.stacked(chunk, False)], axis=0)

    def modes(self, chunk: Chunk, wavenumbers: np.ndarray) -> PortModes:
        """Solve the dense eigenproblem of each sample, for the flux and for the wanted modes."""
        N, B, T, plain = (self._matrices(a, chunk) for a in self.forms)
        squares, shapes, inverse = _eigenpairs(wavenumbers[:, None, None] ** 2 * B - T, N)
        beta = np.sqrt(squares + 0j)
        beta = np.where(beta.imag < -0.05 * abs(beta), -beta, beta)  # it must decay outwards
        flux = N @ (shapes * beta[:, None, :]) @ inverse
        density = abs(self._values(shapes)) ** 2 * self.lengths[..., None]
        shares = density[:, self.absorbs].sum(axis=1) / density.sum(axis=(1, 2))
        propagates = (squares.real > 0) & (shares < IN_PML)
        order = np.argsort(np.where(propagates, -squares.real, np.inf), axis=1, kind="stable")
        order = order[:, : self.count + 1]
        squares, beta, propagates = (
            np.take_along_axis(x, order, 1) for x in (squares, beta, propagates)
        )
        shapes = self._separated(np.take_along_axis(shapes, order[:, None], 2) + 0j, squares, N)
        shapes = shapes / np.sqrt((shapes * (N @ shapes)).sum(axis=1, keepdims=True))
        values = self._values(shapes).reshape(len(shapes), -1, shapes.shape[2])
        peaks = (abs(values) * (1 + LEAN * self.along.reshape(-1, 1))).argmax(axis=1)
        signs = np.where(np.take_along_axis(values, peaks[:, None], 1).real < 0, -1, 1)
        loads = N @ shapes * signs * np.sqrt(beta)[:, None, :]
        beta = np.where(propagates, beta, np.nan)
        return PortModes(
            (flux + flux.mT) / 2, loads[..., : self.count], beta[:, : self.count], plain
        )

    def _values(self, shapes: np.ndarray) -> np.ndarray:
        """Evaluate modes along the port, as (samples, edges, points, modes)."""
        return np.asarray(self.basis.T @ np.pad(shapes, ((0, 0), (0, 1), (0, 0)))[:, self.on_edges])

    def _separated(self, shapes: np.ndarray, squares: np.ndarray, N: np.ndarray) -> np.ndarray:
        """Unmix copies, as of two equal guides far apart: each in one place, in order along the
        port.
        """
        copies = abs(squares[:, :, None] - squares[:, None]) <= COPIES * abs(squares[:, None])
        for i in np.flatnonzero(copies.sum(axis=(1, 2)) > squares.shape[1]):
            for rows in np.unique(copies[i][copies[i].sum(axis=1) > 1], axis=0):
                own = shapes[i][:, rows]
                places = np.zeros(len(self.unknowns) + 1)
                places[self.on_edges] = self.along[:, ::4]
                moments = own.T @ (N[i] * (places[:-1, None] + places[:-1]) / 2) @ own
                centres, mixture = scipy.linalg.eig(moments, own.T @ N[i] @ own)
                shapes[i][:, rows] = own @ mixture[:, np.argsort(centres.real)]
        return shapes


def _eigenpairs(H: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve H u = λ N u for each sample. Returns the values, the vectors and their inverse."""
    if not (H.imag.any() or N.imag.any()):
        with suppress(np.linalg.LinAlgError):  # a metal makes N indefinite
            root = np.linalg.inv(np.linalg.cholesky(N.real))
            values, vectors = np.linalg.eigh(root @ H.real @ root.mT)
            vectors = root.mT @ vectors
            return values, vectors, vectors.mT @ N.real
    values, vectors = np.linalg.eig(np.linalg.solve(N, H))
    return values, vectors, np.linalg.inv(vectors)


def _require_isotropy(waves: ScalarWaves, triangles: np.ndarray, name: Name) -> None:
    for material in waves.A:
        touches = np.isin(np.flatnonzero(material.region), triangles)
        for part in material.parts if touches.any() else ():
            own = part.probed[touches] if len(part.probed) > 1 else part.probed
            if not np.array_equal(own, own[..., -1:] * [1, 0, 0, 1, 1]):
                raise ValueError(f"for 'Hz', the materials at the port {name!r} must be isotropic")
