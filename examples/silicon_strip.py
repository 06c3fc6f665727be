"""The dispersion of a 500 × 220 nm silicon strip in oxide. Lengths are in micrometres."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb


def silicon(wavelength):
    return (3.476 - 0.08 * (wavelength - 1.55)) ** 2


def lines(half):
    outer = half + 1.5 * np.linspace(0, 1, 7)[1:] ** 3
    return np.concatenate([-outer[::-1], half * np.sin(np.linspace(-1, 1, 7) * np.pi / 2), outer])


def in_core(x, y):
    return (abs(x) < 0.25) & (abs(y) < 0.11)


mesh = bb.rectangle(lines(0.25), lines(0.11))
mesh = mesh.named(regions={"core": in_core, "oxide": lambda x, y: ~in_core(x, y)})
wavelengths = np.linspace(1.45, 1.65, 33)
media = {"core": silicon, "oxide": 1.444**2}
modes = bb.waveguide_modes(mesh, media, wavelengths, k=2)
te, tm = modes[16]
print(f"at 1.55: n_eff {te.n_eff:.4f}, n_group {te.n_group:.3f}, TE fraction {te.te_fraction:.3f}")
assert abs(te.n_eff - 2.445) < 2e-3 and te.te_fraction > 0.95 and tm.te_fraction < 0.1

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
bb.plot(modes, ax=axes[0]).legend(["TE", "TM"])
bb.plot(te, ax=axes[1]).set(xlim=(-0.6, 0.6), ylim=(-0.45, 0.45))
Path("out").mkdir(exist_ok=True)
figure.savefig("out/silicon_strip.png", dpi=100)
