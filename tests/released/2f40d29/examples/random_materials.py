"""The effective conductivity of random checkerboards, whose limit Dykhne gave: √(σ₁ σ₂)."""

import numpy as np

import bbgpu as bb

CELLS, SAMPLES, LOW, HIGH = 12, 200, 1.0, 4.0
mesh = bb.unit_square(CELLS)
column, row = (mesh.points[mesh.triangles].mean(axis=1) * CELLS).astype(int).T
boards = np.random.default_rng(0).choice([LOW, HIGH], (SAMPLES, CELLS, CELLS))
sigma = bb.batch(boards[:, column, row])

V = bb.H1(mesh, 3)
electrodes = bb.Dirichlet(lambda x, y: x, on=["left", "right"])
current = bb.load(bb.grad(V), (sigma, 0))
result = bb.sweep(bb.stiffness(V, sigma), bb.load(V, 0), electrodes, outputs={"current": current})

effective = np.exp(np.log(result.outputs["current"]).mean())
print(f"{effective:.3f} over {SAMPLES} boards; in the limit {np.sqrt(LOW * HIGH):.3f}")
assert result.ok.all() and abs(effective / np.sqrt(LOW * HIGH) - 1) < 0.015

flux = -bb.grad(result[0]) * boards[0, column, row]
bb.plot(flux, label="current", title="The first board").figure.savefig("random_materials.png")
