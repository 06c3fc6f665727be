"""The modes of a silicon strip against its width, where TE1 passes TM0. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

widths = np.linspace(0.4, 1.0, 61)
mesh = bb.cross_section([("oxide", 1.5), ("air", 0.22, [("core", widths)]), ("air", 1)], width=4)
modes = bb.waveguide_modes(mesh, {"core": 3.476**2, "oxide": 1.444**2, "air": 1}, 1.55, k=3)

n_eff, te = modes.n_eff, modes.te_fraction
nearest = np.where(widths > 0.55, n_eff[:, 1] - n_eff[:, 2], 1).argmin()
print(f"TE1 and TM0 mix at a width of {widths[nearest]:.2f}, with TE shares {te[nearest, 1:]}")
assert abs(widths[nearest] - 0.66) < 0.015 and (abs(te[nearest, 1:] - 0.5) < 0.25).all()

figure, ax = plt.subplots(layout="constrained")
ax.plot(widths, n_eff, color="0.7", zorder=0)
dots = ax.scatter(np.repeat(widths, 3), n_eff, c=te, s=14, cmap="coolwarm", vmin=0, vmax=1)
ax.axhspan(1.3, 1.444, color="0.9", zorder=-1)
ax.set(xlabel="width in µm", ylabel="effective index", ylim=(1.3, 2.9), xlim=(0.4, 1))
figure.colorbar(dots, label="TE fraction")
figure.savefig("strip_widths.png")
