"""The dispersion of a 500 × 220 nm silicon strip in oxide. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

mesh = bb.cross_section([("oxide", 1.5), ("oxide", 0.22, [("core", 0.5)]), ("oxide", 1.5)], width=4)
media = {"core": lambda wavelength: (3.476 - 0.08 * (wavelength - 1.55)) ** 2, "oxide": 1.444**2}
modes = bb.waveguide_modes(mesh, media, np.linspace(1.45, 1.65, 33), k=2)

te, tm = modes[16]
print(f"at 1.55: n_eff {te.n_eff:.4f}, n_group {te.n_group:.3f}, TE fraction {te.te_fraction:.3f}")
assert abs(te.n_eff - 2.445) < 1e-3 and te.te_fraction > 0.95 and tm.te_fraction < 0.1

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
bb.plot(modes, ax=axes[0]).legend(["TE", "TM"])
bb.plot(te, ax=axes[1])
figure.savefig("silicon_strip.png")
