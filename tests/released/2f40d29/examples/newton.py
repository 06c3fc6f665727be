"""Newton's method for a minimal surface, div(∇u / √(1 + |∇u|²)) = 0. Scherk found this one."""

import numpy as np

import bbgpu as bb


def scherk(x, y):
    return np.log(np.cos(x) / np.cos(y))


V = bb.H1(bb.unit_square(8), 4)
u = bb.solve(bb.stiffness(V), 0, bb.Dirichlet(scherk))
for _ in range(5):
    slope = bb.grad(u)
    flatness = 1 / np.sqrt(1 + bb.dot(slope, slope))
    tangent = flatness * np.eye(2) - flatness**3 * slope[:, None] * slope
    change = bb.solve(
        bb.stiffness(V, tangent), bb.load(bb.grad(V), flatness * slope), bb.Dirichlet()
    )
    u = u - change
    print(f"change {change.norm():.1e}")

assert change.norm() < 1e-13 and u.error(scherk) < 1e-7

bb.plot(u, label="height").figure.savefig("newton.png")
