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


LINEAR = bb.H1(bb.unit_square(2), 1)
K, M, ONE = bb.stiffness(LINEAR), bb.mass(LINEAR), bb.load(LINEAR, 1)


def of_reaction(c, values):
    """Sweep a problem whose output is 1 / c(p)."""
    return bb.sweep(lambda p: (K + c(p) * M, ONE, None, {"g": ONE}), values, derivatives=True)


def positive(p):
    assert p > 0
    return 2 + 3 * p


def lorentzian(p):
    return 2 + 1 / (1 + ((p - 193e12) / 1e6) ** 2)


SMOOTH = {
    "tiny": (lambda p: 2 + p, lambda p: 1 + 0 * p, [-1e-300, 0, 1e-17, 1e-11, 1e-6, 1e4]),
    "positive": (positive, lambda p: 3 + 0 * p, [1e-14, 1e-8]),
    "own scale": (lambda p: 1 + 1e18 * p, lambda p: 1e18 + 0 * p, [1e-30, 1e-18, 1e-12]),
    "root": (lambda p: 1 + np.sqrt(p), lambda p: 0.5 / np.sqrt(p), [1e-8, 1e-3]),
    "narrow line": (
        lorentzian,
        lambda p: -2e-12 * (p - 193e12) * (lorentzian(p) - 2) ** 2,
        193e12 + 1e6 * np.array([-3, -0.4, 0.7, 20]),
    ),
    "beside a kink": (lambda p: 2 + abs(p - 1), lambda p: np.sign(p - 1), [0.99, 1.0001]),
    "beside a jump": (lambda p: 2 + p + (p > 1), lambda p: 1 + 0 * p, [0.99, 1.0001]),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_step_adapts(name):
    c, slope, values = SMOOTH[name]
    result = of_reaction(c, values)
    assert result.ok.all()
    exact = [-slope(p) / c(p) ** 2 for p in values]
    assert np.allclose(result.derivatives["g"], exact, rtol=1e-5, atol=0)


@pytest.mark.parametrize("c", [lambda p: 2, lambda p: 2 + (p - 1) ** 2], ids=["flat", "stationary"])
def test_a_derivative_may_be_zero(c):
    result = of_reaction(c, [1.0])
    assert result.ok.all() and abs(result.derivatives["g"]) < 1e-8


@pytest.mark.parametrize(
    ("c", "bad"), [(lambda p: 2 + abs(p - 1), 1.0), (lambda p: 1 + np.sqrt(p), 1e-40)]
)
def test_what_cannot_be_trusted_is_flagged(c, bad):
    with pytest.warns(UserWarning, match="trusted"):
        assert of_reaction(c, [0.5, bad]).ok.tolist() == [True, False]


@pytest.mark.parametrize(
    ("place", "value", "values"),
    [
        (lambda p: p, lambda p: 2, [0.3, 0.5]),
        (lambda p: p, lambda p: 2 + p, [0.3, 0.5]),
        (lambda p: 0.4 + p, lambda p: 2, [0, 1e-4]),
    ],
)
def test_a_jump_that_moves_is_refused(place, value, values):
    V = bb.H1(jiggled(6), 2)
    f = bb.load(V, 1)

    def build(p):
        a = bb.stiffness(V, lambda x, y: np.where(x < place(p), value(p), 1.0))
        return a, f, bb.Dirichlet(), {"g": f}

    with pytest.raises(bb.SolveError, match="Move the mesh"):
        bb.sweep(build, values, derivatives=True)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, "text", (1, 2)])
def test_a_bad_argument_fails_alone(bad):
    with pytest.warns(UserWarning, match="1 of 3"):
        result = of_reaction(lambda p: 1 + p, [1, bad, 3])
    close(result.derivatives["g"][result.ok], np.array([-1 / 4, -1 / 16]), 1e-8)


def test_dicts_have_the_order_of_the_first():
    result = of_reaction(lambda p: p["a"] + 3 * p["b"], [{"a": 1, "b": 1}, {"b": 1, "a": 1}])
    close(result.derivatives["g"], -np.array([[1, 3], [1, 3]]) / 16, 1e-8)
