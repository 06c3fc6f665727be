"""A data set for Darcy flow: random permeabilities, and the pressures that go with them."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

SAMPLES, WAVES, SPREAD = 500, 200, 0.7
mesh, random = bb.unit_square(32), np.random.default_rng(0)

# Plane waves with normal amplitudes add up to a Gaussian field, correlated over about 0.1.
angles = random.normal(scale=10, size=(WAVES, 2)) @ mesh.points.T
modes = SPREAD / np.sqrt(WAVES) * np.vstack([np.cos(angles), np.sin(angles)])
amplitudes = random.normal(size=(SAMPLES, len(modes)))

V, drive = bb.H1(mesh, 1), bb.Dirichlet(lambda x, y: 1 - x, on=["left", "right"])


def flow(amplitudes):
    permeability = np.exp(V.from_vertices(amplitudes @ modes))
    a = bb.stiffness(V, permeability, order=2)
    p = bb.solve(a, 0, drive)
    return {"permeability": permeability.at_vertices(), "p": p.at_vertices(), "flow": a(p, p)}


data = bb.map_samples(flow, amplitudes)
data.save("darcy.npz")

effective = np.exp(np.log(data.outputs["flow"]).mean())
print(f"effective permeability {effective:.3f}; Matheron's geometric mean is 1")
assert data.ok.all() and abs(effective - 1) < 0.03

pressures = V.from_vertices(bb.batch(data.outputs["p"])).samples
assert pressures.mean().error(lambda x, y: 1 - x) < 0.01

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="tight")
first = V.from_vertices(data.outputs["permeability"][0])
bb.plot(first, ax=axes[0], title="One sample", label="permeability")
bb.plot(pressures.mean(), ax=axes[1], title="Mean", label="pressure")
bb.plot(pressures.var(), ax=axes[2], title="Variance", label="pressure²")
figure.savefig("darcy.png")
