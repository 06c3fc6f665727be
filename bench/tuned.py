"""Whole jobs in scikit-fem and SciPy, tuned by hand, for one sample at a time.

Whatever the samples share is made beforehand: element matrices, the order of the unknowns, and a
sparse map from materials to the stored entries. Boundary values are zero, and nothing is checked.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from . import rivals
from .rivals import skfem

# Small supernodes suit these matrices best.
SUPERLU = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}


class Storage:
    """The unknowns of a Lagrange basis in some order, and where each element entry is stored.

    Fixed unknowns get the number `n`, and entries that are not stored the place `size`.
    """

    def __init__(self, basis, is_symmetric):
        self.is_symmetric = is_symmetric
        self.free = self.ordered(basis, basis.complement_dofs(basis.get_dofs()))
        self.n = len(self.free)
        numbers = np.full(basis.N, self.n)
        numbers[self.free] = np.arange(self.n)
        self.table = numbers[basis.element_dofs.T]
        rows, columns = np.broadcast_arrays(self.table[:, :, None], self.table[:, None, :])
        self.places = self.lay_out(rows, columns, np.maximum(rows, columns) < self.n).ravel()

    def entries(self, blocks):
        return np.bincount(self.places, blocks.ravel(), self.size + 1)[:-1]

    def entries_by_triangle(self, blocks):
        """The matrix from a factor on each triangle's block to the stored entries."""
        owners = np.arange(blocks.size) // blocks[0].size
        kept = self.places < self.size
        triplets = blocks.ravel()[kept], (self.places[kept], owners[kept])
        return scipy.sparse.csc_array(triplets, (self.size, len(blocks)))


class Band(Storage):
    """LAPACK's band solvers, after reverse Cuthill-McKee."""

    def ordered(self, basis, free):
        edges = basis.mesh.facets
        graph = scipy.sparse.csr_array((np.ones(edges.shape[1]), edges), [basis.mesh.nvertices] * 2)
        ranks = np.argsort(reverse_cuthill_mckee(graph))
        # An edge's unknown goes midway between its vertices, which keeps the band narrow.
        keys = np.concatenate([ranks, ranks[edges].mean(axis=0)])
        return free[np.argsort(keys[free])]

    def lay_out(self, rows, columns, is_free):
        self.width = width = abs(rows - columns)[is_free].max()
        height = width + 1 if self.is_symmetric else 3 * width + 1
        diagonal = width if self.is_symmetric else 2 * width
        self.size = height * self.n
        is_stored = is_free & (rows <= columns) if self.is_symmetric else is_free
        return np.where(is_stored, height * columns + diagonal + rows - columns, self.size)

    def cholesky(self, entries):
        return lapack.dpbtrf(entries.reshape(self.n, -1).T, overwrite_ab=True)[0]

    def inverse(self, entries):
        if self.is_symmetric:
            upper = self.cholesky(entries)
            return lambda b: lapack.dpbtrs(upper, b)[0]
        band = entries.reshape(self.n, -1).T
        return lambda b: lapack.dgbsv(self.width, self.width, band, b, overwrite_ab=True)[2]

    def responses(self, entries, loads, firsts):
        """loads A⁻¹ loadsᵀ, by forward substitution alone, from each load's first entry on."""
        upper = self.cholesky(entries)
        halves = np.zeros(loads.shape)
        for i, first in enumerate(firsts):
            halves[i, first:] = lapack.dtbtrs(upper[:, first:], loads[i, first:], trans="T")[0]
        return halves @ halves.T


class SuperLU(Storage):
    """SuperLU without pivoting, in an order of minimum degree that is found once."""

    def ordered(self, basis, free):
        from skfem.models import laplace, mass

        pattern = abs(laplace.assemble(basis)) + abs(mass.assemble(basis))
        places = splu(pattern[free][:, free].tocsc(), "MMD_AT_PLUS_A", **SUPERLU).perm_c
        return free[np.argsort(places)]

    def lay_out(self, rows, columns, is_free):
        keys = np.where(is_free, rows * self.n + columns, self.n**2)
        stored = np.unique(keys[is_free])
        self.size = len(stored)
        # It holds the transpose, since SuperLU's transposed substitution is the faster one.
        self.matrix = scipy.sparse.csc_array(
            (np.ones(self.size), (stored % self.n, stored // self.n))
        )
        return np.searchsorted(stored, keys)

    def inverse(self, entries):
        self.matrix.data = entries
        factors = splu(self.matrix, "NATURAL", **SUPERLU)
        return lambda b: factors.solve(b, "T")

    def responses(self, entries, loads, firsts):
        return loads @ self.inverse(entries)(loads.T)


class Diffusion:
    """What the jobs share. Each subclass is called with one sample's materials."""

    is_symmetric = True

    def __init__(self, storage, mesh, degree, order=None):
        from skfem.models import laplace, unit_load

        element = rivals.skfem_element("H1", degree)
        self.basis = skfem.Basis(rivals.skfem_mesh(mesh), element, intorder=order)
        self.storage = storage(self.basis, self.is_symmetric)
        self.source = unit_load.assemble(self.basis)[self.storage.free]
        self.stiffness = self.storage.entries_by_triangle(laplace.elemental(self.basis).tolocal())

    def probes(self, points):
        # Its search takes memory for all pairs of points and nearby triangles.
        pieces = np.array_split(points.reshape(2, -1), 1 + points.size // 128, axis=1)
        rows = scipy.sparse.vstack([self.basis.probes(piece) for piece in pieces], "csr")
        return rows[:, self.storage.free]


class Heat(Diffusion):
    def __init__(self, storage, mesh, degree, dt, steps):
        from skfem.models import mass

        super().__init__(storage, mesh, degree)
        free = self.storage.free
        self.mass = mass.assemble(self.basis)[free][:, free]
        self.mass_entries = self.storage.entries(mass.elemental(self.basis).tolocal())
        self.dt = dt
        self.steps = steps

    def __call__(self, kappa):
        solve = self.storage.inverse(self.stiffness @ (self.dt * kappa) + self.mass_entries)
        gain = self.dt * self.source
        u = np.zeros(self.storage.n)
        for _ in range(self.steps):
            u = solve(self.mass @ u + gain)
        return self.source @ u


class Newton(Diffusion):
    """Each integral is one matrix product, of values at the points with a reference table."""

    is_symmetric = False

    def __init__(self, storage, mesh, degree, strength, tolerance):
        super().__init__(storage, mesh, degree, 4 * degree - 2)
        basis = self.basis
        k = basis.Nbfun
        values = np.array([basis.elem.lbasis(basis.X, i)[0] for i in range(k)])
        slopes = np.array([basis.elem.lbasis(basis.X, i)[1] for i in range(k)])
        tests = slopes * basis.W
        inverse = basis.mapping.invDF(basis.X)[..., 0].transpose(2, 0, 1)
        self.metric = inverse @ inverse.mT * (basis.dx[:, 0] / basis.W[0])[:, None, None]
        self.values = values
        self.slopes = slopes.reshape(k, -1)
        self.for_residual = tests.reshape(k, -1).T
        self.for_diffusion = np.einsum("iaq,jbq->abqij", tests, slopes).reshape(-1, k * k)
        self.for_drift = np.einsum("iaq,jq->aqij", tests, values).reshape(-1, k * k)
        self.strength = strength
        self.tolerance = tolerance

    def __call__(self, kappa):
        storage = self.storage
        n = len(kappa)
        metric = kappa[:, None, None] * self.metric
        u = np.zeros(storage.n + 1)
        while True:
            local = u[storage.table]
            level = (local @ self.values)[:, None]
            flux = metric @ (local @ self.slopes).reshape(n, 2, -1)
            growth = 1 + level * level
            blocks = (metric.reshape(n, 4, 1) * growth).reshape(n, -1) @ self.for_diffusion
            blocks += (2 * level * flux).reshape(n, -1) @ self.for_drift
            flows = (growth * flux).reshape(n, -1) @ self.for_residual
            outflow = np.bincount(storage.table.ravel(), flows.ravel())[:-1]
            step = storage.inverse(storage.entries(blocks))(self.strength * self.source - outflow)
            u[:-1] += step
            if abs(step).max() <= self.tolerance:
                return self.source @ u[:-1]


class Darcy(Diffusion):
    def __init__(self, storage, mesh, degree, grid):
        super().__init__(storage, mesh, degree)
        corners = mesh.cells.ravel()
        means = scipy.sparse.csr_array(
            (np.full(len(corners), 1 / 3), (np.arange(len(corners)) // 3, corners))
        )
        self.by_vertex = (self.stiffness @ means).tocsc()
        self.to_grid = self.probes(grid)
        self.shape = grid.shape[1:]

    def __call__(self, kappa):
        u = self.storage.inverse(self.by_vertex @ kappa)(self.source)
        return (self.to_grid @ u).reshape(self.shape)


class PointLoads(Diffusion):
    def __init__(self, storage, mesh, degree, points):
        super().__init__(storage, mesh, degree)
        self.loads = self.probes(points).toarray()
        self.firsts = (self.loads != 0).argmax(axis=1)

    def __call__(self, kappa):
        return self.storage.responses(self.stiffness @ kappa, self.loads, self.firsts)
