"""A quarter of a thick pipe under pressure, on rollers, in plane strain. Lamé solved it."""

import numpy as np

import bbgpu as bb

INNER, OUTER, PRESSURE, YOUNG, POISSON = 0.1, 0.2, 1e8, 2.1e11, 0.3
mu, lam = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))

polar = bb.rectangle(np.linspace(INNER, OUTER, 7), np.linspace(0, np.pi / 2, 9))
mesh = polar.mapped(
    lambda r, t: (r * np.cos(t), r * np.sin(t)),
    lambda r, t: ((np.cos(t), -r * np.sin(t)), (np.sin(t), r * np.cos(t))),
)
V = bb.H1(mesh, 5, components=2)
a = bb.mass(bb.sym_grad(V), 2 * mu) + bb.mass(bb.div(V), lam)
push = bb.load(V, -PRESSURE * bb.normal(mesh), boundary="left")
u = bb.solve(a, push, [bb.Dirichlet((None, 0), "bottom"), bb.Dirichlet((0, None), "top")])

stress = 2 * mu * bb.sym_grad(u) + lam * bb.div(u) * np.eye(2)
hoop = bb.to_numpy(stress[1, 1](INNER, 0))
print(f"hoop stress at the bore: {hoop / 1e6:.2f} MPa")
assert abs(hoop / PRESSURE - (OUTER**2 + INNER**2) / (OUTER**2 - INNER**2)) < 1e-3
assert np.isclose(stress[1, 1].integral(boundary="bottom"), PRESSURE * INNER, rtol=1e-5)

bb.plot(np.linalg.norm(stress) / 1e6, label="stress in MPa").figure.savefig("elasticity.png")
