"""Mixed Poisson, and Stokes flow that is divergence-free at every point."""

import numpy as np

import bbgpu as bb

mesh = bb.unit_square(8)
S, Q = bb.HDiv(mesh, 2, trimmed=True), bb.L2(mesh, 2)
b = bb.form(bb.div(S), Q)
source = bb.load(Q, lambda x, y: -2 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y))
flux, u = bb.solve([[bb.mass(S), b.T], [b, None]], [None, source])
assert u.error(lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y)) < 3e-4

_, V, P = bb.Complex.powell_sabin(mesh, bb.Clamped()).spaces
P = P.constrained(bb.load(P, 1))
b = -bb.form(bb.div(V), P)
velocity, pressure = bb.solve(
    [[bb.stiffness(V), b.T], [b, None]],
    [bb.load(V, lambda x, y: (0, x)), None],
    bc=[bb.Dirichlet(), None],
)
print(f"|u| = {velocity.norm():.3e}, |div u| = {bb.div(velocity).norm():.1e}")
assert bb.div(velocity).norm() < 1e-13 * bb.grad(velocity).norm()

bb.plot(velocity, label="velocity").figure.savefig("mixed.png")
