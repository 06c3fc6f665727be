"""An equation in non-divergence form, A : hess u = f, whose coefficient jumps."""

import numpy as np

import bbgpu as bb


def A(x, y):
    twist = np.sign((x - 0.5) * (y - 0.5))
    return (2, twist), (twist, 2)


def exact(x, y):
    return np.sin(2 * x + y)


errors = []
for n in 2, 4, 8:
    V = bb.H1(bb.unit_square(n), degree=5, smoothness=1)
    u = bb.collocate(
        [(bb.hess(V), A)], lambda x, y: -(10 + 4 * A(x, y)[0][1]) * exact(x, y), bb.Dirichlet(exact)
    )
    errors.append(u.error(exact))
print("errors", errors)
assert errors[0] > 20 * errors[1] > 400 * errors[2]

bb.plot(u - exact, label="error").figure.savefig("collocation.png")
