"""A square plate in C1 quintics: clamped, simply supported, and with prescribed edge data."""

import numpy as np

import bbgpu as bb

V = bb.H1(bb.unit_square(16), degree=5, smoothness=1)
bending, weight = bb.form(bb.hess(V), bb.hess(V)), bb.load(V, 1)
clamped = bb.solve(bending, weight, bb.Clamped())
supported = bb.solve(bending, weight, bb.Dirichlet())
centres = [bb.to_numpy(u(0.5, 0.5)) for u in (clamped, supported)]  # on a GPU, values stay there
print(f"centre deflections: {centres[0]:.9f} clamped, {centres[1]:.9f} supported")
assert abs(clamped(0.5, 0.5) - 0.001265319087) < 1e-9
assert abs(supported(0.5, 0.5) - 0.00406235266) < 1e-9


def shape(x, y):
    return np.exp(x) * np.sin(y)


bent = bb.solve(bending, 0, bb.Clamped(shape, lambda x, y: (shape(x, y), np.exp(x) * np.cos(y))))
assert bent.error(shape) < 1e-10

bb.plot(clamped, label="deflection", title="Clamped").figure.savefig("plate.png")
