"""The phase by which a heater shifts the light in a strip below it. Lengths are in µm."""

import matplotlib.pyplot as plt
import numpy as np

import bbgpu as bb

core, heater = ("oxide", 0.22, [("core", 0.5)]), ("oxide", 0.14, [("heater", 2)])
mesh = bb.cross_section([("oxide", 2), core, ("oxide", 1), heater, ("oxide", 1)], width=16)
V, conductivity = bb.H1(mesh, 3), {"oxide": 1.38e-6, "core": 90e-6, "heater": 28e-6}  # W / (µm K)
power = bb.load(V, 1e-3 / (200 * 2 * 0.14), region="heater")  # 1 mW over a length of 200
T = bb.solve(bb.stiffness(V, conductivity), power, bb.Dirichlet(on="bottom"))
cold, rise = {"core": 3.476, "oxide": 1.444, "heater": 1.444}, {"core": 1.86e-4, "oxide": 1e-5}
powers, change = np.linspace(0, 30, 7), T * (rise | {"heater": 0})
modes = [bb.waveguide_modes(mesh, (power * change + cold) ** 2, 1.55)[0] for power in powers]
phases = np.array([200 * (mode.beta - modes[0].beta) / np.pi for mode in modes])
field = modes[0].E_t @ modes[0].E_t + abs(modes[0].E_z) ** 2
first_order = 200 / 1.55 / 376.73 * (field * change * cold).integral()
print(f"π at {np.interp(1, phases, powers):.1f} mW; by perturbation {1 / first_order:.1f} mW")
assert abs(phases[1] / (5 * first_order) - 1) < 1e-3
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), width_ratios=[2, 1], layout="tight")
bb.plot(T, ax=left, label="K / mW").set_xlim(-5, 5)
right.plot(powers, phases, "o-")[0].axes.set(xlabel="power in mW", ylabel="phase / π")
figure.savefig("heater.png")
