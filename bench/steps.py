"""Steps in time and of Newton's method, beside scikit-fem."""

import numpy as np
import scipy.sparse.linalg

import bbgpu as bb

from . import rivals
from .harness import race, require_same, required_only
from .rivals import skfem

DT = 1e-3


def bump(x, y):
    return 16 * x * (1 - x) * y * (1 - y)


def problem(unknowns, degree, options):
    mesh = bb.unit_square(max(2, round((unknowns * options.scale) ** 0.5 / degree)))
    V = bb.H1(mesh, degree, backend=options.backend)
    element = skfem and rivals.skfem_element("H1", degree)
    return V, skfem and skfem.Basis(rivals.skfem_mesh(mesh), element, intorder=2 * degree)


def in_skfem(basis, u):
    """The same field, whose Lagrange coefficients are its values."""
    return bb.to_numpy(u(*basis.doflocs))


def repeated(step, u, times):
    for _ in range(times):
        u = step(u)
    return u


def compared(case, V, basis, ours, theirs, times, options):
    start = V.interpolate(bump)
    answer = repeated(ours, start, times)
    contenders = {"bbgpu": lambda: repeated(ours, start, times)}
    if basis:
        step, values = theirs(basis), in_skfem(basis, start)
        contenders["skfem"] = lambda: repeated(step, values, times)
        require_same(case, in_skfem(basis, answer), contenders["skfem"](), 1e-7)
    seconds = race(contenders, options.repeats + 1, options.backend)
    return {
        "case": f"{case}, degree {V.degree}, {V.dim:,}",
        "ms a step": 1e3 * seconds["bbgpu"] / times,
        "× scikit-fem": basis and seconds["skfem"] / seconds["bbgpu"],
    }


@required_only
def heat_step(V):
    M, K = bb.mass(V), bb.stiffness(V)
    factors, explicit = bb.factorize(M + DT / 2 * K, bb.Dirichlet()), M - DT / 2 * K
    return lambda u: factors(explicit(u))


def skfem_heat_step(basis):
    """SuperLU with the ordering and pivots that suit a definite matrix, and no check."""
    from skfem.models.poisson import laplace, mass

    M, K = mass.assemble(basis), laplace.assemble(basis)
    free = basis.complement_dofs(basis.get_dofs())
    factors = scipy.sparse.linalg.splu(
        (M + DT / 2 * K)[free][:, free].tocsc(),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    explicit = (M - DT / 2 * K)[free]

    def step(u):
        new = np.zeros_like(u)
        new[free] = factors.solve(explicit @ u)
        return new

    return step


def heat(options):
    """A step of Crank and Nicolson's with kept factors. Ours checks every residual."""
    for unknowns, times in (16_000, 100), (250_000, 10):
        for degree in 1, 2, 3:
            V, basis = problem(unknowns, degree, options)
            yield compared("heat", V, basis, heat_step(V), skfem_heat_step, times, options)


@required_only
def newton_step(u):
    V, slope = u.space, bb.grad(u)
    flatness = 1 / np.sqrt(1 + bb.dot(slope, slope))
    tangent = flatness * np.eye(2) - flatness**3 * slope[:, None] * slope
    order = 2 * V.degree
    a, f = bb.stiffness(V, tangent, order=order), bb.load(bb.grad(V), flatness * slope, order=order)
    return u - 0.1 * bb.solve(a, f, bb.Dirichlet())


def skfem_newton_step(basis):
    from skfem.helpers import dot

    @skfem.BilinearForm
    def tangent(u, v, w):
        along = dot(w.slope, u.grad) * dot(w.slope, v.grad)
        return w.flatness * dot(u.grad, v.grad) - w.cubed * along

    @skfem.LinearForm
    def residual(v, w):
        return w.flatness * dot(w.slope, v.grad)

    fixed = basis.get_dofs()
    solver = skfem.solver_direct_scipy(permc_spec="MMD_AT_PLUS_A")

    def step(u):
        slope = basis.interpolate(u).grad
        flatness = 1 / np.sqrt(1 + dot(slope, slope))
        data = {"slope": slope, "flatness": flatness, "cubed": flatness**3}
        a, f = tangent.assemble(basis, **data), residual.assemble(basis, **data)
        return u - 0.1 * skfem.solve(*skfem.condense(a, f, D=fixed), solver=solver)

    return step


def newton(options):
    """A damped step towards a minimal surface: assembly and solve, in one order of quadrature."""
    for degree in 1, 2, 3:
        V, basis = problem(16_000, degree, options)
        yield compared("Newton", V, basis, newton_step, skfem_newton_step, 4, options)
