"""The lid-driven cavity at a Reynolds number of 100, in Taylor-Hood elements by Newton's method."""

import numpy as np

import bbgpu as bb

REYNOLDS = 100
lines = np.sin(np.linspace(0, np.pi / 2, 17)) ** 2  # fine at the walls
mesh = bb.rectangle(lines, lines)
V, P = bb.H1(mesh, 4, components=2), bb.H1(mesh, 3)
P = P.constrained(bb.load(P, 1))
viscous, b = bb.stiffness(V) / REYNOLDS, -bb.form(bb.div(V), P)
walls = bb.Dirichlet(lambda x, y: ((y > 1 - 1e-12) * (abs(x - 0.5) < 0.5 - 1e-12), 0))

u = V.interpolate((0, 0))
for _ in range(6):
    a = viscous + bb.form(bb.grad(V), V, u) + bb.mass(V, bb.grad(u))
    inertia = bb.load(V, bb.grad(u) @ u)
    u, pressure = bb.solve([[a, b.T], [b, None]], [inertia, None], [walls, None])

# The extremes on the two centre lines, from Botella and Peyret (1998)
found = [float(v) for v in (u[0](0.5, 0.4581), u[1](0.2370, 0.5), u[1](0.8104, 0.5))]
print("u min {:.5f}, v max {:.5f}, v min {:.5f}".format(*found))
assert np.allclose(found, [-0.2140424, 0.1795728, -0.2538030], atol=2e-5)

bb.plot(u, label="velocity").figure.savefig("driven_cavity.png")
