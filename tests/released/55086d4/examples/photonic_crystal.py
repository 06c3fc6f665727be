"""TM bands of a square lattice of square rods with ε = 8.9, along Γ - X - M - Γ."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

lines = [-0.5, -0.33, -0.18, 0, 0.18, 0.33, 0.5]
mesh = bb.rectangle(lines, lines)
V = bb.H1(mesh, degree=4)
permittivity = np.ones(mesh.n_triangles)
permittivity[mesh.select_triangles(lambda x, y: np.maximum(abs(x), abs(y)) < 0.18)] = 8.9

path = np.linspace(0, 3, 25)
kx, ky = (np.pi * np.interp(path, range(4), corners) for corners in ([0, 1, 1, 0], [0, 0, 1, 0]))
bloch = [bb.Periodic("left", "right", kx), bb.Periodic("bottom", "top", ky)]
values = bb.eigs(bb.stiffness(V), bb.mass(V, permittivity), 5, bloch).values
bands = np.sqrt(abs(values)) / (2 * np.pi)
low, high = bands[:, 0].max(), bands[:, 1].min()
print(f"band gap from {low:.4f} to {high:.4f}")
assert abs(low - 0.32) < 0.005 and abs(high - 0.44) < 0.005

figure, ax = plt.subplots(layout="constrained")
ax.plot(path, bands, color="C0")
ax.axhspan(low, high, color="C1", alpha=0.3)
ax.set(
    xticks=range(4), xticklabels="ΓXMΓ", xlim=(0, 3), ylim=(0, None), ylabel="frequency, ωa / 2πc"
)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/photonic_crystal.png", dpi=100)
