"""The spectrum of a ring between two guides, in the plane. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np
from shapely import LineString, box

import bbgpu as bb

ends = {"in": (-3, -4), "through": (3, -4), "drop": (-3, 4), "add": (3, 4)}
shapes = {name: LineString([(x, 0), (x, y)]) for name, (x, y) in ends.items()}
shapes["core"] = [bb.Circle(2.1, inner=1.9), box(-3, -2.6, 3, -2.4), box(-3, 2.4, 3, 2.6)]
mesh = bb.mesh_shapes(shapes | {"oxide": box(-3, -4, 3, 4)}, {"core": 0.25, "oxide": 0.4})
wavelengths, media = np.linspace(1.525, 1.62, 286), {"core": 2.85**2, "oxide": 2.085}
result = bb.s_parameters(mesh, media, wavelengths, list(ends), pml=0.8, degree=4)
peak = abs(result.s[:150, 2, 0]).argmax()
print(f"a resonance at {wavelengths[peak]:.4f} drops {abs(result.s[peak, 2, 0]) ** 2:.0%}")
assert abs(wavelengths[peak] - 1.5403) < 3e-3  # the lone ring's Bessel root, which the guides pull

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=[2, 1], layout="tight")
bb.plot(result, ax=left).set(xlabel="wavelength in µm", ylim=(-40, 2))
bb.plot(result[peak][0], ax=right, label="$E_z$", title="At the resonance")
figure.savefig("ring_resonator.png")
