"""A gold coplanar line on silicon, from 10 MHz to 100 GHz. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

row = [("gold", np.inf), (None, 6), ("signal", 10), (None, 6), ("gold", np.inf)]
mesh = bb.cross_section([("silicon", 150), ("air", 0.5, row), ("air", 150)], 300, corner=0.3)
hertz = np.geomspace(1e7, 1e11, 9)
gold = bb.batch(1 + 4.1e7j / (2 * np.pi * hertz * 8.8541878e-12))
media = {"silicon": 11.7, "air": 1, "gold": gold, "signal": gold}
modes = bb.waveguide_modes(mesh, media, 299792458e6 / hertz, degree=1)
n_eff, ohms = modes.n_eff[:, 0], modes.impedance("signal")[:, 0]
resistance = (2 * np.pi * hertz / 299792458 * n_eff * ohms).imag[0]
print(f"{resistance:.0f} Ω/m at 10 MHz; {ohms[-1].real:.1f} Ω at 100 GHz")
assert abs(resistance * 4.1e7 * 10e-6 * 0.5e-6 - 1) < 1e-3  # that of the strip at DC
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, values, label in (axes[0], n_eff, "effective index"), (axes[1], ohms, "impedance in Ω"):
    ax.loglog(hertz, np.c_[values.real, values.imag], "o-", label=["real", "imaginary"])
    ax.set(xlabel="frequency in Hz", ylabel=label)
ax.legend(frameon=False).figure.savefig("coplanar_line.png")
