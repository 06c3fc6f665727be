"""The same problems in NGSolve, on all cores, and in scikit-fem. Either may be missing."""

import numpy as np

from .harness import CORES, optional

ng, skfem = optional("ngsolve"), optional("skfem")
if ng:
    ng.SetNumThreads(CORES)
    ng.ngsglobals.msg_level = 0


def ngsolve_mesh(mesh):
    from netgen.meshing import Mesh

    result = Mesh(dim=mesh.dimension)
    result.AddPoints(np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))))
    result.AddElements(2, result.AddRegion("all", dim=2), np.array(mesh.triangles, np.int32))
    if len(wall := mesh.edges[mesh.select_edges()]):
        result.AddElements(1, result.AddRegion("wall", dim=1), np.array(wall, np.int32))
    return ng.Mesh(result)


def ngsolve_space(mesh, family, degree, **options):
    """The space, and the integrands of its stiffness and mass."""
    V = getattr(ng, family)(mesh, order=degree, **options)
    u, v = V.TnT()
    derivative = ng.grad if family == "H1" else ng.curl
    return V, derivative(u) * derivative(v), u * v


def ngsolve_assemble(mesh, family, degree, coefficient=1, order=None):
    with ng.TaskManager():
        _, stiffness, mass = ngsolve_space(mesh, family, degree)
        dx = (
            ng.dx
            if order is None
            else ng.dx(intrules={ng.TRIG: ng.IntegrationRule(ng.TRIG, order)})
        )
        integrand = (
            stiffness + mass if isinstance(coefficient, int) else coefficient * (stiffness + mass)
        )
        return ng.BilinearForm(integrand.Compile() * dx, symmetric=True).Assemble()


def ngsolve_reassemble(form):
    with ng.TaskManager():
        form.Assemble()


def ngsolve_energy(space, function):
    u = ng.GridFunction(space)
    with ng.TaskManager():
        u.Set(ng.CoefficientFunction(function(ng.x, ng.y)))
    return lambda form: ng.InnerProduct(u.vec, (form.mat * u.vec).Evaluate())


class NGSolveSystem:
    """A form that is condensed and solved by sparse Cholesky, whose ordering is kept."""

    inverse = None

    def solve(self):
        a, u = self.form, ng.GridFunction(self.V)
        with ng.TaskManager():
            a.Assemble()
            if self.inverse is None:
                self.inverse = a.mat.Inverse(self.V.FreeDofs(a.condense), inverse="sparsecholesky")
            else:
                self.inverse.Update()
            if a.condense:
                rhs = (self.load.vec + a.harmonic_extension_trans * self.load.vec).Evaluate()
                u.vec.data = self.inverse * rhs
                u.vec.data += a.harmonic_extension * u.vec
                u.vec.data += a.inner_solve * self.load.vec
            else:
                u.vec.data = self.inverse * self.load.vec
            return ng.InnerProduct(u.vec, self.load.vec, conjugate=False)


class NGSolveMaxwell(NGSolveSystem):
    """curl curl + weight · mass with electric walls."""

    def __init__(self, mesh, degree, source, is_complex=False):
        with ng.TaskManager():
            self.V, stiffness, mass = ngsolve_space(
                mesh, "HCurl", degree, dirichlet="wall", complex=is_complex
            )
            self.weight = ng.ParameterC(1) if is_complex else ng.Parameter(1)
            self.form = ng.BilinearForm(
                (stiffness + self.weight * mass) * ng.dx, condense=True, symmetric=True
            )
            integrand = ng.CoefficientFunction(source(ng.x, ng.y, ng.exp)) * self.V.TestFunction()
            self.load = ng.LinearForm(integrand * ng.dx(bonus_intorder=5)).Assemble()

    def __call__(self, weight):
        self.weight.Set(weight)
        return self.solve()


class NGSolveSamples(NGSolveSystem):
    """Stiffness + mass, with a material on each triangle or on a mesh that moves."""

    def __init__(self, mesh, family, degree, source, is_complex=False, moves=False):
        self.mesh = mesh = ngsolve_mesh(mesh)
        self.V, stiffness, mass = ngsolve_space(
            mesh, family, degree, dirichlet="wall", complex=is_complex
        )
        self.moves = moves
        if moves:
            self.shift = ng.GridFunction(ng.VectorH1(mesh, order=1))
            mesh.SetDeformation(self.shift)
        else:
            self.material = ng.GridFunction(ng.L2(mesh, order=0, complex=is_complex))
            stiffness = self.material * stiffness
        integrand = (stiffness + mass).Compile() * ng.dx
        self.form = ng.BilinearForm(integrand, condense=degree > 2, symmetric=True)
        integrand = ng.CoefficientFunction(source) * self.V.TestFunction() * ng.dx
        self.load = ng.LinearForm(integrand).Assemble()

    def __call__(self, sample):
        """The response for one sample's materials, or for its shifts of the vertices."""
        if self.moves:
            self.shift.vec.FV().NumPy()[:] = sample.T.ravel()
            with ng.TaskManager():
                self.load.Assemble()
        else:
            self.material.vec.FV().NumPy()[:] = sample
        return self.solve()


class NGSolveBands:
    """Shift-and-invert Arnoldi on a quasi-periodic space, with the fewest vectors that converge."""

    # Its sparse Cholesky is wrong for a Hermitian matrix, and PARDISO slower than UMFPACK here.
    VECTORS = 14

    def __init__(self, mesh, permittivity, phases):
        from netgen.meshing import IdentificationType, Mesh

        own, self.phases = Mesh(dim=2), phases
        own.AddPoints(np.pad(mesh.points, ((0, 0), (0, 1))))
        own.AddElements(2, own.AddRegion("all", dim=2), np.array(mesh.triangles, np.int32))
        own.AddElements(1, own.AddRegion("wall", dim=1), np.array(mesh.edges[mesh.select_edges()]))
        for axis in 0, 1:
            sides = [np.flatnonzero(mesh.points[:, axis] == end) for end in (0, 1)]
            sides = [x[np.argsort(mesh.points[x, 1 - axis])] + 1 for x in sides]
            for first, second in np.transpose(sides).tolist():
                own.AddPointIdentification(first, second, axis + 1, IdentificationType.PERIODIC)
        self.mesh = ng.Mesh(own)
        self.permittivity = ng.GridFunction(ng.L2(self.mesh, order=0))
        self.permittivity.vec.FV().NumPy()[:] = permittivity

    def __call__(self, sample):
        with ng.TaskManager():
            factors = np.exp(1j * self.phases[sample]).tolist()
            V = ng.Periodic(ng.H1(self.mesh, order=4, complex=True), phase=factors)
            u, v = V.TnT()
            K = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble()
            M = ng.BilinearForm(self.permittivity * u * v * ng.dx).Assemble()
            modes = ng.GridFunction(V, multidim=self.VECTORS)
            values = ng.ArnoldiSolver(K.mat, M.mat, V.FreeDofs(), list(modes.vecs), -1.0, "umfpack")
        return np.sort(np.array(values).real)[:6]


def skfem_element(family, degree):
    """Its BDM element is the rotation of full H(curl) of degree 1, and has the same matrices."""
    name = {
        ("H1", 1): "P1",
        ("H1", 2): "P2",
        ("H1", 3): "P3",
        ("H1", 4): "P4",
        ("HCurl", 1): "BDM1",
    }
    return (
        getattr(skfem, "ElementTri" + name[family, degree])()
        if skfem and (family, degree) in name
        else None
    )


def skfem_mesh(mesh):
    result = skfem.MeshTri(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T))
    result.boundary_facets()  # builds its topology
    return result


def skfem_assemble(mesh, element, degree):
    from skfem.helpers import div, dot, grad

    def scalar(u, v, _):
        return dot(grad(u), grad(v)) + u * v

    def vector(u, v, _):
        return div(u) * div(v) + dot(u, v)

    basis = skfem.Basis(mesh, element, intorder=2 * degree)
    integrand = vector if isinstance(element, skfem.ElementHdiv) else scalar
    return basis, skfem.BilinearForm(integrand, nthreads=CORES).assemble(basis)


def skfem_energy(basis, matrix, function):
    if isinstance(basis.elem, skfem.ElementHdiv):
        u = basis.project(lambda x: np.array(function(*x))[::-1] * np.array([-1, 1])[:, None, None])
    else:
        u = function(*basis.doflocs)
    return u @ matrix @ u


def skfem_plate(mesh):
    """The centre deflection of the clamped unit square, with Argyris elements."""
    from skfem.helpers import dd, ddot

    basis = skfem.Basis(mesh, skfem.ElementTriArgyris(), intorder=6)
    matrix = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)), nthreads=CORES).assemble(basis)
    load = skfem.LinearForm(lambda v, _: 1.0 * v).assemble(basis)
    fixed = [
        basis.get_dofs(lambda x, axis=axis: x[axis] * (1 - x[axis]) == 0).all(
            ["u", "u_x", "u_y", "u_xy", "u_n", along]
        )
        for axis, along in enumerate(["u_yy", "u_xx"])
    ]
    u = skfem.solve(*skfem.condense(matrix, load, D=np.unique(np.concatenate(fixed))))
    return u[basis.nodal_dofs[0, np.argmin(abs(mesh.p - 0.5).sum(axis=0))]]
