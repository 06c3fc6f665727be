"""Gradients by the adjoint, against central differences of whole solves."""

import numpy as np
import pytest

import bbgpu as bb
from helpers import close, jiggled

MESH = jiggled(4)


def source(x, y):
    return 1 + x * y


def material(p):
    V = bb.H1(MESH, 2)
    a = bb.stiffness(V, lambda x, y: np.exp(p * x))
    return a, bb.load(V, source), bb.Dirichlet(lambda x, y: p * y, "left"), {"g": bb.load(V, p)}


def unsymmetric(p):
    V = bb.H1(MESH, 3)
    a = bb.stiffness(V) + bb.form(bb.grad(V), V, (p[0], 1j)) - (p[1] + 2j) * bb.mass(V)
    return a, bb.load(V, source), bb.Dirichlet(), {"g": bb.load(V, 1j, at=(0.3, 0.6))}


def shape(p):
    x, y = MESH.points.T
    V = bb.HCurl(MESH.moved(np.c_[x * p, y + 0.1 * p * x * y]), 2)
    a = bb.stiffness(V) - (3 + 0.5j) * bb.mass(V)
    return a, bb.load(V, (source, 1)), bb.Dirichlet(), {"g": bb.load(V, (1, source))}


def bloch(p):
    V = bb.H1(MESH, 2)
    bc = bb.Periodic("left", "right", np.exp(1j * p))
    return bb.stiffness(V) + bb.mass(V), bb.load(V, source), bc, {"g": bb.load(V, lambda x, y: x)}


def plate(p):
    V = bb.H1(MESH.moved(MESH.points * [p, 1]), 5, smoothness=1)
    return bb.mass(bb.hess(V)), bb.load(V, 1), bb.Clamped(), {"g": bb.load(V, source)}


def mixed(p):
    S, Q = bb.HDiv(MESH, 1), bb.L2(MESH, 0)
    b = bb.form(bb.div(S), Q)
    a = [[bb.mass(S, lambda x, y: 1 + p * x), b.T], [b, None]]
    return a, [None, bb.load(Q, source)], None, {"g": [None, bb.load(Q, 1)]}


def nanometres(p):
    V = bb.H1(MESH.moved(MESH.points * [p, 1e-9]), 2)
    return bb.stiffness(V), bb.load(V, 1), bb.Dirichlet(), {"g": bb.load(V, 1)}


def output(build, p):
    *problem, outputs = build(p)
    u, g = bb.solve(*problem), outputs["g"]
    return g[1](u[1]) if isinstance(g, list) else g(u)


CASES = [
    (material, [-1, 0, 0.5]),
    (unsymmetric, [[1, 2], [8, -3]]),
    (shape, [0.8, 1.3]),
    (bloch, [0.4, 2]),
    (plate, [1.2]),
    (mixed, [0.5, 3]),
    (nanometres, [2e-9, 3e-9]),
]


@pytest.mark.parametrize(("build", "values"), CASES, ids=[build.__name__ for build, _ in CASES])
def test_a_sweep_agrees_with_central_differences(best_backend, build, values):
    values = np.array(values, float)
    result = bb.sweep(build, values, derivatives=True)
    assert result.ok.all() and result.derivatives["g"].shape == values.shape
    h = 1e-4 * abs(values).max()
    for index in np.ndindex(values.shape):
        step = np.zeros(values.shape)
        step[index] = h
        above, below = (output(build, (values + s * step)[index[0]]) for s in (1, -1))
        close(result.derivatives["g"][index], (above - below) / (2 * h), 1e-6)


def test_derivatives_are_saved_and_are_no_outputs(tmp_path):
    result = bb.sweep(material, np.linspace(0, 1, 3), derivatives=True)
    result.save(tmp_path / "sweep.npz")
    loaded = bb.load_sweep(tmp_path / "sweep.npz")
    assert list(loaded.outputs) == ["g"]
    close(loaded.derivatives["g"], result.derivatives["g"], 0)


def test_a_jump_has_no_derivative():
    with pytest.warns(UserWarning, match="derivative"):
        result = bb.sweep(lambda p: material(p + (p > 1)), [0.5, 1.0], derivatives=True)
    assert result.ok.tolist() == [True, False]
    with pytest.raises(TypeError, match="numbers"):
        bb.sweep(lambda p: material(len(p)), ["a", "bc"], derivatives=True)


def test_the_gradient_for_every_triangle(xp):
    V, kappa = bb.H1(MESH, 2), np.linspace(1, 2, MESH.n_triangles)
    f, g = bb.load(V, source), bb.load(V, lambda x, y: x + 1j * y)
    rest = bb.form(bb.grad(V), V, (3, 1j)) - 2j * bb.mass(V)

    def factors(kappa):
        return bb.factorize(bb.stiffness(V, kappa) + rest, bb.Dirichlet(source, "left"))

    gradient = -bb.stiffness(V).per_triangle(factors(kappa)(f), factors(kappa).T(g))
    for step in 1e-4 * np.random.default_rng(0).random((3, len(kappa))):
        close(
            gradient @ step, (g(factors(kappa + step)(f)) - g(factors(kappa - step)(f))) / 2, 1e-6
        )
