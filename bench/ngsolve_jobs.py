"""The jobs of `tuned` in NGSolve, with the forms, the points and the ordering made beforehand."""

import numpy as np

from .rivals import ng, ngsolve_mesh


class Diffusion:
    """What the jobs share. Each subclass is called with one sample's materials."""

    solver = "sparsecholesky"
    inverse = None

    def __init__(self, mesh, degree, by_vertex=False):
        self.mesh = ngsolve_mesh(mesh)
        self.V = ng.H1(self.mesh, order=degree, dirichlet="wall")
        self.trial, self.test = self.V.TnT()
        self.kappa = ng.GridFunction(ng.H1(self.mesh) if by_vertex else ng.L2(self.mesh, order=0))
        self.diffusion = self.kappa * ng.grad(self.trial) * ng.grad(self.test)
        self.form = self.symmetric(self.diffusion)
        self.source = ng.LinearForm(self.test * ng.dx).Assemble().vec
        self.u = ng.GridFunction(self.V)
        self.rhs = self.u.vec.CreateVector()

    def symmetric(self, integrand):
        return ng.BilinearForm(integrand.Compile() * ng.dx, symmetric=True)

    def factorize(self):
        self.form.Assemble()
        if self.inverse is None or self.solver != "sparsecholesky":
            self.inverse = self.form.mat.Inverse(self.V.FreeDofs(), inverse=self.solver)
        else:
            self.inverse.Update()

    def __call__(self, kappa):
        self.kappa.vec.FV().NumPy()[:] = kappa
        self.u.vec[:] = 0
        with ng.TaskManager():
            return self.run()


class Heat(Diffusion):
    def __init__(self, mesh, degree, dt, steps):
        super().__init__(mesh, degree)
        self.mass = ng.BilinearForm(self.trial * self.test * ng.dx).Assemble().mat
        self.form = self.symmetric(self.trial * self.test + dt * self.diffusion)
        self.dt = dt
        self.steps = steps

    def run(self):
        self.factorize()
        u = self.u.vec
        for _ in range(self.steps):
            self.rhs.data = self.mass * u + self.dt * self.source
            u.data = self.inverse * self.rhs
        return ng.InnerProduct(self.source, u)


class Newton(Diffusion):
    solver = "umfpack"

    def __init__(self, mesh, degree, strength, tolerance):
        super().__init__(mesh, degree)
        u = self.u
        dx = ng.dx(intrules={ng.TRIG: ng.IntegrationRule(ng.TRIG, 4 * degree - 2)})
        flow = self.kappa * ng.grad(u) * ng.grad(self.test)
        tangent = (1 + u * u) * self.diffusion + 2 * u * self.trial * flow
        self.form = ng.BilinearForm(tangent.Compile() * dx)
        self.residual = ng.LinearForm((strength * self.test - (1 + u * u) * flow).Compile() * dx)
        self.tolerance = tolerance

    def run(self):
        while True:
            self.factorize()
            self.rhs.data = self.inverse * self.residual.Assemble().vec
            self.u.vec.data += self.rhs
            if abs(self.rhs.FV().NumPy()).max() <= self.tolerance:
                return ng.InnerProduct(self.source, self.u.vec)


class Darcy(Diffusion):
    def __init__(self, mesh, degree, grid):
        super().__init__(mesh, degree, by_vertex=True)
        self.located = self.mesh(*grid.reshape(2, -1))
        self.shape = grid.shape[1:]

    def run(self):
        self.factorize()
        self.u.vec.data = self.inverse * self.source
        return self.u(self.located).reshape(self.shape)


class PointLoads(Diffusion):
    def __init__(self, mesh, degree, points):
        super().__init__(mesh, degree)
        self.loads = ng.MultiVector(self.rhs, points.shape[1])
        self.solutions = ng.MultiVector(self.rhs, points.shape[1])
        for i, point in enumerate(points.T):
            form = ng.LinearForm(self.V)
            form += self.test(*point)
            self.loads[i] = form.Assemble().vec

    def run(self):
        self.factorize()
        self.solutions[:] = self.inverse * self.loads
        return np.array(ng.InnerProduct(self.loads, self.solutions))
