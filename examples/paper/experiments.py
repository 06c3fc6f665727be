"""The paper's experiments, with the public API alone. Each returns rows in its table's layout.

Several conventions are not the paper's words, but are what reproduces its figures:
the meshes and signs named in each function, and Cartesian coefficients for the iteration counts.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy import cos, pi, sin

import bbgpu as bb


def E(x, y):
    return sin(pi * y) * sin(2 * pi * x), sin(pi * x) * sin(2 * pi * y)


def curl_E(x, y):
    return pi * cos(pi * x) * sin(2 * pi * y) - pi * cos(pi * y) * sin(2 * pi * x)


def curl_curl_E(x, y):
    return (
        pi**2 * (2 * cos(pi * x) * cos(2 * pi * y) + sin(pi * y) * sin(2 * pi * x)),
        pi**2 * (sin(pi * x) * sin(2 * pi * y) + 2 * cos(pi * y) * cos(2 * pi * x)),
    )


def source_problem(V, derivative, exact, exact_derivative, sign=1):
    """derivative* derivative + sign, with the load in weak form. Returns u and its two errors."""
    f = bb.load(derivative(V), exact_derivative) + sign * bb.load(V, exact)
    u = bb.solve(bb.stiffness(V) + sign * bb.mass(V), f, bb.Dirichlet(), method="saddle")
    return u, u.error(exact), derivative(u).error(exact_derivative)


def flat_source(d, n):
    """Alternating diagonals, curl curl - I."""
    return source_problem(bb.HCurl(bb.unit_square(n), d), bb.curl, E, curl_E, -1)[1:]


def flat_hdiv(d, n):
    """Alternating diagonals, -grad div + I."""
    V = bb.HDiv(bb.unit_square(n), d)
    return source_problem(
        V, bb.div, lambda x, y: (-E(x, y)[1], E(x, y)[0]), lambda x, y: -curl_E(x, y)
    )[1:]


def sphere_source(d, q):
    V = bb.HCurl(bb.sphere(q), d)
    return source_problem(V, bb.curl, lambda x, y, z: (y, -x, 0), lambda x, y, z: -2 * z)[1:]


def sphere_hdiv(d, q):
    V = bb.HDiv(bb.sphere(q), d)
    return source_problem(
        V, bb.div, lambda x, y, z: (-x * z, -y * z, 1 - z * z), lambda x, y, z: -2 * z
    )[1:]


def hyperboloid(n):
    """Alternating diagonals, curl curl + I, degree one. Last comes the constraint residual."""

    def height(x, y):
        return np.sqrt(1 + x * x + y * y)

    def exact(x, y, z):
        (a, b), p, q = E(x, y), x / z, y / z
        rise = (p * a + q * b) / (1 + p * p + q * q)
        return a - p * rise, b - q * rise, rise

    mesh = bb.unit_square(n).mapped(
        lambda x, y: (x, y, height(x, y)),
        lambda x, y: ((1, 0), (0, 1), (x / height(x, y), y / height(x, y))),
    )
    u, *errors = source_problem(
        bb.HCurl(mesh, 1),
        bb.curl,
        exact,
        lambda x, y, z: curl_E(x, y) * z / np.sqrt(x * x + y * y + z * z),
    )
    return *errors, u.report.constraint_residual


def maxwell_values(mesh, d, sigma):
    V = bb.HCurl(mesh, d)
    return bb.eigs(
        bb.stiffness(V), bb.mass(V), 3, bb.Dirichlet(), sigma=sigma, method="saddle"
    ).values


def flat_eigs(d, n):
    return maxwell_values(bb.unit_square(n), d, pi**2)


def sphere_eigs(d, q):
    return maxwell_values(bb.sphere(q), d, 2.0)


def kernel_check():
    """dim V0, the rank of the gradient and the kernel of the curl, at degree 3 with walls."""
    sequence = bb.Complex.de_rham(bb.unit_square(8), 3, bb.Dirichlet())
    return sequence.dims[0], sequence.ranks[0], sequence.dims[1] - sequence.ranks[1]


def ps_exactness(n):
    sequence = bb.Complex.powell_sabin(bb.unit_square(n, "right"))
    sizes = sequence.spaces[0].mesh.n_triangles, *sequence.dims, *sequence.ranks
    return *sizes, sequence.cohomology[1], *sequence.residuals


def ps_biharmonic(n):
    """Right diagonals, and the full Hessian in the energy and the seminorm."""

    def p(t, order=0):
        return [t * t * (1 - t) ** 2, 2 * t - 6 * t * t + 4 * t**3, 2 - 12 * t + 12 * t * t][order]

    V = bb.H1(bb.unit_square(n, "right").powell_sabin(), 2, smoothness=1)
    f = bb.load(V, lambda x, y: 24 * p(x) + 2 * p(x, 2) * p(y, 2) + 24 * p(y))
    u = bb.solve(bb.mass(bb.hess(V)), f, bb.Clamped(), method="saddle")
    return (
        V.mesh.n_triangles,
        V.null_space(bb.Clamped()).shape[1],
        u.error(lambda x, y: p(x) * p(y)),
        bb.grad(u).error(lambda x, y: (p(x, 1) * p(y), p(x) * p(y, 1))),
        bb.hess(u).error(
            lambda x, y: ((p(x, 2) * p(y), p(x, 1) * p(y, 1)), (p(x, 1) * p(y, 1), p(x) * p(y, 2)))
        ),
    )


class Study:
    """One of the two problems on which the realizations are compared."""

    def __init__(self, smooth):
        if smooth:  # alternating diagonals
            V = bb.H1(bb.unit_square(8), 5, smoothness=1)
            self.a = bb.stiffness(V)
            self.f = bb.load(V, lambda x, y: 2 * pi**2 * sin(pi * x) * sin(pi * y))
        else:  # right diagonals, curl curl + I, and the load in strong form
            V = bb.HCurl(bb.unit_square(8, "right"), 3)
            self.a = bb.stiffness(V) + bb.mass(V)
            self.f = bb.load(V, curl_curl_E) + bb.load(V, E)
        cartesian = bb.L2(V.mesh, V.degree, components=1 if smooth else 2)
        self.to_cartesian = bb.to_numpy(V.operand.broken(cartesian))
        C = bb.to_numpy(V.constraints(bb.Dirichlet())[0])
        back = scipy.sparse.linalg.inv(self.to_cartesian.tocsc())
        self.A, self.b = (
            back.T @ bb.to_numpy(self.a.broken()) @ back,
            back.T @ bb.to_numpy(self.f.broken()),
        )
        self.C = C @ back
        if not smooth:  # rows from unit tangents
            sides = abs(C).sum(axis=1)
            self.C = (
                scipy.sparse.diags_array(np.sqrt(sides / (self.C * self.C).sum(axis=1))) @ self.C
            )
        self.saddle = self.coefficients(self.solve("saddle"))

    def solve(self, method, **options):
        return bb.solve(self.a, self.f, bb.Dirichlet(), method=method, **options)

    def coefficients(self, u):
        return self.to_cartesian @ bb.to_numpy(u.coefficients).ravel()

    def counts(self, iterates):
        """k_u and k_C, or None for never."""
        norm = np.linalg.norm
        close = (
            m
            for m, c in enumerate(iterates, 1)
            if norm(c - self.saddle) <= 1e-4 * norm(self.saddle)
        )
        joined = (m for m, c in enumerate(iterates, 1) if norm(self.C @ c) <= 1e-8 * norm(c))
        return next(close, None), next(joined, None)

    def library_iterates(self, epsilon):
        iterates = []
        try:
            self.solve(
                "augmented",
                epsilon=epsilon,
                callback=lambda u: iterates.append(self.coefficients(u)),
            )
        except bb.SolveError:
            if len(iterates) < 1000:
                raise
        return iterates

    def literal(self, epsilon, steps):
        """The condition of E, and iterates in the paper's own form, whose rounding it reports."""
        matrix = (self.A + self.C.T @ self.C / epsilon).tocsc()
        factors = scipy.sparse.linalg.splu(matrix)
        inverse = scipy.sparse.linalg.LinearOperator(matrix.shape, factors.solve, factors.solve)
        iterates = [factors.solve(self.b)]
        while len(iterates) < steps:
            iterates.append(factors.solve(self.A @ iterates[-1]))
        return scipy.sparse.linalg.norm(matrix, 1) * scipy.sparse.linalg.onenormest(
            inverse
        ), iterates

    def sweep_row(self, exponent):
        """At 1e-8 the printed stall is the literal form's rounding, which solve corrects."""
        condition, iterates = self.literal(10.0**exponent, 1000 if exponent == -8 else 1)
        return condition, *self.counts(
            iterates if exponent == -8 else self.library_iterates(10.0**exponent)
        )
