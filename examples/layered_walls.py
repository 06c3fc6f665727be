"""Heat passes through walls of random layers, which conduct better as they warm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

SAMPLES, LAYERS = 48, 8
times = np.geomspace(0.01, 20, 24)
mesh = bb.rectangle(np.linspace(0, 1, 2 * LAYERS + 1), [0, 0.25])
layer = (mesh.points[mesh.triangles, 0].mean(axis=1) * LAYERS).astype(int)
conductivities = np.random.default_rng(0).lognormal(0, 0.7, (SAMPLES, LAYERS))

V = bb.H1(mesh, 5)
M, D = bb.mass(V), bb.grad(V)
faces = [bb.Dirichlet(1, "left"), bb.Dirichlet(0, "right")]


def step(old, kappa, dt):
    """A backward Euler step, by Newton's method."""
    u = old
    for _ in range(20):
        drift = bb.form(V, D, kappa * bb.grad(u))
        tangent = M / dt + bb.stiffness(V, kappa * (1 + u)) + drift
        previous, u = u, bb.solve(tangent, M(old) / dt + drift(u), faces)
        if (u - previous).norm().max() < 1e-6:
            return u
    raise RuntimeError("Newton's method has not converged")


def warm(kappa):
    u, flows = V.interpolate(0), []
    for dt in np.diff(times, prepend=0):
        u = step(u, kappa, dt)
        flux = -kappa * (1 + u) * bb.grad(u)[0]
        flows.append(flux.integral(boundary="right") / 0.25)
    return {"flow": np.stack(flows, axis=1)}


result = bb.map_samples(warm, conductivities[:, layer])

# In the end u + u² / 2 obeys the linear equation, and the layers are resistors in series.
steady = 1.5 / (1 / conductivities).mean(axis=1)
error = abs(result.outputs["flow"][:, -1] / steady - 1).max()
print(f"the last flows are within {error:.1e} of the steady ones")
assert result.ok.all() and error < 2e-3

figure, ax = plt.subplots(layout="tight")
ax.semilogx(times, result.outputs["flow"].T, linewidth=0.7)
ax.set(xlabel="time", ylabel="flow through the cold face")
figure.savefig("layered_walls.png")
