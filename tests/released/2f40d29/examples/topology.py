"""Where a good conductor should go, to cool a heated square through a small sink."""

import numpy as np
import scipy.optimize

import bbgpu as bb

N, SHARE, POOR, RADIUS = 48, 0.3, 1e-3, 0.008
mesh = bb.unit_square(N, "alternating")
V, Q = bb.H1(mesh, 1), bb.L2(mesh, 0)
sink = bb.Dirichlet(on=lambda x, y: (x < 1e-9) & (abs(y - 0.5) < 0.07))
K, heat = bb.stiffness(V), bb.load(V, 1)
blur = bb.factorize(RADIUS**2 * K + bb.mass(V))


def smoothed(values):
    """Keeps the design from checkering. On equal triangles it is its own transpose."""
    return blur(bb.load(V, values)).per_triangle() / mesh.areas


def cost(design):
    """The logarithm of the mean temperature with a price on the amount, and its gradient."""
    density = smoothed(design)
    factors = bb.factorize(bb.stiffness(V, POOR + density**3), sink)
    u, adjoint = factors(heat), factors.T(heat)
    by_density = -3 * density**2 * K.per_triangle(u, adjoint) / heat(u)
    excess = design.mean() - SHARE
    return np.log(heat(u)) + 200 * excess**2, smoothed(by_density) + 400 * excess / len(design)


start = np.full(mesh.n_triangles, SHARE)
direction = np.random.default_rng(0).uniform(0, 1e-5, len(start))
difference = (cost(start + direction)[0] - cost(start - direction)[0]) / 2
assert np.isclose(cost(start)[1] @ direction, difference, rtol=1e-6, atol=0)

best = scipy.optimize.minimize(
    cost, start, jac=True, bounds=scipy.optimize.Bounds(0, 1), options={"maxiter": 80}
)
gain = np.exp(cost(start)[0] - best.fun)
print(f"{gain:.1f} times cooler, with a share of {best.x.mean():.3f}")
assert gain > 5 and abs(best.x.mean() - SHARE) < 0.02
bb.plot(Q.interpolate(smoothed(best.x)), label="good conductor").figure.savefig("topology.png")
