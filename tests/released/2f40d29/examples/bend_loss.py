"""What a silicon wire radiates in a bend. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

layers = [("oxide", 2), ("air", 0.22, [("core", 0.5), (None, 2.25)]), ("air", 1.6)]
mesh = bb.cross_section(layers, width=4.25, size=0.3)
mesh = mesh.moved(mesh.points + np.array([1.125, 0]))  # the core at x = 0, with room to its right
media, pml = {"core": 3.48**2, "oxide": 1.46**2, "air": 1}, {"right": 1.4, "top": 0.8, "bottom": 1}
radii = np.linspace(1, 2, 6)
modes = bb.waveguide_modes(mesh, media, 1.55, radius=radii, pml=pml)

print(f"at a radius of 2: n_eff = {modes.n_eff[-1, 0]:.6g}")
assert abs(modes.n_eff[-1, 0].real - 2.39433) < 3e-4  # Xiao's values, as femwell quotes them
assert abs(np.log10(modes.n_eff[-1, 0].imag) + 6.49) < 0.05

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(radii, modes.loss[:, 0] * radii * np.pi / 2, "o-")
left.set(xlabel="radius in µm", ylabel="loss in dB for 90°")
field = 20 * np.log10(np.linalg.norm(modes[0, 0].E_t) / 80)
bb.plot(np.clip(field, -80, 0), ax=right, label="|E| in dB", title="Radius 1 µm")
figure.savefig("bend_loss.png")
