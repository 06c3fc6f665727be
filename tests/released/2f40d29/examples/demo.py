"""Sweep a two-material cavity over 1,000 frequencies, find its resonances, and draw them."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

import bbgpu as bb

start = time.perf_counter()
mesh = bb.read_mesh(Path(__file__).with_name("cavity.msh"))
V = bb.HCurl(mesh, degree=3)
K, M = bb.stiffness(V), bb.mass(V, {"air": 1.0 + 0.002j, "core": 4.0 + 0.02j})
f = bb.load(
    V, lambda x, y: (np.exp(-50 * (x**2 + y**2)), np.exp(-50 * ((x + 0.2) ** 2 + (y - 0.2) ** 2)))
)
k = np.linspace(2, 12, 1000)
result = bb.sweep(K - k**2 * M, f, bb.Dirichlet(), outputs={"response": f}, parameters={"k": k})
seconds = time.perf_counter() - start
print(f"{len(k)} frequencies, {V.dim} unknowns, on {V.backend.name}: {seconds:.1f} s")
print(f"largest residual {result.residuals.max():.1e}")

# The absorbed power peaks at each resonance that the source excites.
peaks = find_peaks(result.outputs["response"].imag)[0]
exact = np.sqrt(bb.eigs(K, M, 16, bb.Dirichlet()).values).real
nearest = exact[abs(exact - k[peaks, None]).argmin(axis=1)]
print("resonance   from eigs")
for found, wanted in zip(k[peaks], nearest, strict=True):
    print(f"{found:9.3f}   {wanted:9.3f}")
assert result.ok.all() and len(peaks) >= 6 and abs(k[peaks] - nearest).max() < 0.01

figure, axes = plt.subplot_mosaic("ab;cc", figsize=(9, 6), layout="constrained")
bb.plot(mesh, ax=axes["a"], title="Cavity")
bb.plot(result[peaks[2]], ax=axes["b"], part="imag", label="E", title=f"E at k = {k[peaks[2]]:.2f}")
bb.plot(result, ax=axes["c"])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/cavity.png", dpi=100)
print("saved out/cavity.png")
