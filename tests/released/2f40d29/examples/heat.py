"""The heat equation by Crank and Nicolson's steps, with one factorization and a cooling wall."""

import numpy as np

import bbgpu as bb

STEPS, END = 200, 0.2
dt = END / STEPS


def exact(t):
    return lambda x, y: np.exp(-5 * t) * np.cos(x) * np.cos(2 * y)


V = bb.H1(bb.unit_square(8), 4)
M, K = bb.mass(V), bb.stiffness(V)
walls = ["right", "top"]  # the others are insulated
step, explicit = bb.factorize(M + dt / 2 * K, bb.Dirichlet(on=walls)), M - dt / 2 * K

u = V.interpolate(exact(0))
for t in dt * np.arange(1, STEPS + 1):
    u = step(explicit(u), bb.Dirichlet(exact(t), walls))

print(f"error at t = {END}: {u.error(exact(END)):.1e}")
assert u.error(exact(END)) < 1e-6

bb.plot(u, label="temperature", title=f"t = {END}").figure.savefig("heat.png")
