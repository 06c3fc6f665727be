"""The spread of a strip's index over 1,000 random widths and heights. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

width, height = np.random.default_rng(0).normal([0.5, 0.22], [0.005, 0.002], (1000, 2)).T
mesh = bb.cross_section([("oxide", 1), ("oxide", height, [("core", width)]), ("oxide", 1)], width=3)
n_eff = bb.waveguide_modes(mesh, {"core": 3.476**2, "oxide": 1.444**2}, 1.55, degree=1).n_eff[:, 0]

slopes = np.linalg.lstsq(np.c_[width - 0.5, height - 0.22, np.ones(1000)], n_eff)[0]
print(f"n_eff = {n_eff.mean():.4f} ± {n_eff.std():.4f}; slopes {slopes[:2].round(2)} for each µm")
assert abs(slopes[2] - 2.445) < 3e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(left.scatter(1e3 * width, 1e3 * height, c=n_eff, s=8), label="effective index")
left.set(xlabel="width in nm", ylabel="height in nm")
right.hist(n_eff, bins=30)
right.set(xlabel="effective index", ylabel="samples")
figure.savefig("tolerances.png")
