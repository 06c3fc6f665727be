"""One problem in every realization, with a row of one's own to fix the constant."""

import numpy as np

import bbgpu as bb

free = bb.H1(bb.unit_square(6), degree=5, smoothness=1)
V = free.constrained(bb.load(free, 1))  # zero mean
a, f = bb.stiffness(V), bb.load(V, lambda x, y: np.pi**2 * np.cos(np.pi * x))
for method in "saddle", "nullspace", "augmented", "interface":
    u = bb.solve(a, f, method=method, condition=True)
    error = u.error(lambda x, y: np.cos(np.pi * x))
    print(
        f"{method:<10} size {u.report.size:>5} "
        f" condition {u.report.condition:.1e}  error {error:.2e}"
    )
    assert error < 1e-7

bb.plot(u).figure.savefig("realizations.png")
