"""Computing with fields, and the small pieces that go with it."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import FAMILIES, close, jiggled, random_mesh


def halves(n=4):
    return bb.unit_square(n).named(
        regions={"west": lambda x, y: x < 0.5, "east": lambda x, y: x > 0.5},
        boundaries={"seam": lambda x, y: abs(x - 0.5) < 1e-9},
    )


def parabola(x, y):
    return 1 + x * x + y


def swirl(x, y):
    return x * y, 2 - x


SAME_AS_NUMPY = {
    "sum": lambda u, w: 1 + u - w[0] - (2 - u),
    "product": lambda u, w: u * u * w,
    "quotient": lambda u, w: w / u + 1 / u,
    "powers": lambda u, w: u**3 + u**-0.5 + 2**u + u ** w[1],
    "ufuncs": lambda u, w: np.exp(-u) * np.sin(w[0]) + np.maximum(u, 1.7) + np.hypot(u, w[1]),
    "complex": lambda u, w: abs(u + 1j * w[0]) + (1j * u**2).conj().imag + np.exp(1j * u),
    "comparisons": lambda u, w: (u > 1.7) * u - (w[0] <= 0.2),
    "outer": lambda u, w: w[:, None] * w,
}


@pytest.mark.parametrize("name", SAME_AS_NUMPY)
def test_arithmetic_is_that_of_the_values(xp, name):
    mesh, (x, y) = jiggled(3), np.random.default_rng(0).random((2, 20))
    u = bb.H1(mesh, 2).interpolate(parabola)
    w = bb.HCurl(mesh, 2).interpolate(swirl)
    formula = SAME_AS_NUMPY[name]
    close(formula(u, w)(x, y), formula(parabola(x, y), np.array(swirl(x, y))))


def test_numpy_functions_act_on_components(xp):
    mesh, (x, y) = jiggled(3), (0.3, 0.8)
    w, value = bb.H1(mesh, 2, components=2).interpolate(swirl), np.array(swirl(x, y))
    for formula in (
        lambda w: np.dot(w, w) + np.sum(w) + np.linalg.norm(w * 1j),
        lambda w: np.trace(np.transpose(np.outer(w, w + 1))),
        lambda w: np.where(w > 1, np.log(w), 1j * w) + np.clip(w, 0.5, 1) + np.angle(w + 1j),
    ):
        close(formula(w)(x, y), formula(value))
    with pytest.raises(TypeError, match="not mean"):
        np.mean(w)


def test_a_long_sum():
    u = bb.H1(bb.unit_square(1), 1).interpolate(lambda x, y: x)
    close(sum([u * u] * 450).integral(), 150.0)


def test_integrals_take_a_sound_order(xp):
    u = bb.H1(bb.unit_square(1), 1).interpolate(lambda x, y: x)
    close((u**11).integral(), 1 / 12, 1e-13)
    close(np.exp(u).integral(), np.e - 1, 1e-12)
    close((u * (lambda x, y: y**3)).integral(), 1 / 8)
    close(bb.mass(u.space, u**6)(u, u), 1 / 9)
    close((u * bb.grad(u)).integral(boundary="right"), np.array([1.0, 0]))


def test_what_gave_a_field_still_does():
    V = bb.H1(bb.unit_square(2), 2)
    u = V.interpolate(parabola)
    for field in u + u, u - u, -u, 2 * u, np.float64(2) * u, u / 2, sum([u, u]), u.conj():
        assert isinstance(field, bb.Field) and field.space == V


def test_regions_and_arrays_join_in(xp):
    mesh = halves()
    u = bb.H1(mesh, 1).interpolate(lambda x, y: x)
    close((u * {"west": 8, "east": lambda x, y: 16 * y}).integral(), 1 + 3.0)
    close((mesh.areas**-1 * u**0).per_triangle(), np.ones(mesh.n_triangles))
    close((u * (1, 2) + np.array([1, 0])).integral(), np.array([1.5, 1]))


def test_an_interface_is_seen_from_its_region(xp):
    mesh = halves()
    V = bb.H1(mesh, 1)
    u = V.interpolate(lambda x, y: np.maximum(x, 3 * x - 1))
    flux, one = bb.dot(bb.grad(u), bb.normal(mesh)), V.interpolate(1)
    for region, expected in ("west", 1.0), ("east", -3.0):
        close(flux.integral(boundary="seam", region=region), expected)
        close(bb.load(V, flux, boundary="seam", region=region)(one), expected)
        close(bb.mass(V, flux**2, boundary="seam", region=region)(one, one), expected**2)
    with pytest.raises(ValueError, match="region="):
        flux.integral(boundary="seam")
    with pytest.raises(ValueError, match="region="):
        bb.load(V, bb.grad(u)[0] ** 2, boundary="seam")
    close((u**2).integral(boundary="seam"), 0.25)


@given(st.integers(0, 100))
def test_the_divergence_theorem_on_a_region(seed):
    mesh = random_mesh(seed)
    region = np.random.default_rng(seed).permutation(mesh.n_triangles)[:7]
    w = bb.H1(mesh, 2, components=2).interpolate(swirl)
    outflow = (w @ bb.normal(mesh)).integral(boundary=mesh.boundary_of(region), region=region)
    close(outflow, bb.div(w).integral(region=region))


def test_expressions_are_projected_plotted_and_exported(tmp_path):
    mesh = jiggled(3)
    u = bb.H1(mesh, 2).interpolate(parabola)
    assert bb.project(bb.H1(mesh, 4), u * u).error(lambda x, y: parabola(x, y) ** 2) < 1e-12
    low, high = bb.plot(np.log(u)).collections[0].get_clim()
    close(np.array([low, high]), np.log([1, 3]))
    bb.write_vtu(tmp_path / "u.vtu", {"square": u * u, "steep": u**30 * bb.grad(u)})
    written = meshio.read(tmp_path / "u.vtu")
    close(written.point_data["square"].ravel(), parabola(*written.points.T[:2]) ** 2)


def test_an_expression_is_a_permittivity():
    mesh = bb.rectangle(np.linspace(0, 2, 5), [0, 0.4, 0.8])
    index = bb.H1(mesh, 1).interpolate(lambda x, y: 1.5 + 0.1 * x)
    expected = bb.waveguide_modes(mesh, lambda x, y: (1.5 + 0.1 * x) ** 2, 1.0).n_eff
    close(bb.waveguide_modes(mesh, index**2, 1.0).n_eff, expected, 1e-9)


def test_mistakes_are_named():
    u = bb.H1(bb.unit_square(2), 1).interpolate(lambda x, y: x - 0.5)
    other = bb.H1(bb.unit_square(3), 1).interpolate(1)
    with pytest.raises(ValueError, match="different meshes"):
        u * other
    with pytest.raises(ValueError, match="@ contracts"):
        bb.hess(bb.H1(u.mesh, 2).interpolate(1)) * bb.grad(u)
    with pytest.raises(ValueError, match="no dot product"):
        bb.dot(u, u)
    with pytest.raises(ValueError, match="finite"):
        bb.mass(u.space, np.sqrt(u))
    with pytest.raises(TypeError, match="chain rule"):
        bb.grad(u * u)
    with pytest.raises(TypeError, match="no components"):
        u[0]
    with pytest.raises(TypeError, match="at each point"):
        bool(u > 0)
    with pytest.raises(TypeError, match="project it"):
        bb.mass(u.space)(u * u)


def test_rigid_motions_have_no_strain(xp):
    V = bb.H1(jiggled(2), 2, components=2)
    assert bb.sym_grad(V.interpolate(lambda x, y: (1 - y, 2 + x))).norm() < 1e-13
    w = V.interpolate(swirl)
    assert bb.sym_grad(w).error((bb.grad(w) + bb.grad(w).T) / 2) < 1e-13


def test_convection_of_a_vector(xp):
    V = bb.H1(jiggled(2), 2, components=2)
    w, v = V.interpolate(swirl), V.interpolate((1, 10))
    close(bb.form(bb.grad(V), V, (3, 1))(w, v), 3 / 2 + 1 / 2 - 30)
    close(bb.form(bb.grad(V), V, w)(w, v), (bb.grad(w) @ w @ v).integral())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_point_source_gives_the_value_there(xp, family):
    V = FAMILIES[family](jiggled(3), 2)
    function, strength = (swirl, (2, 1j)) if V.shape else (parabola, 3)
    expected = np.sum(np.multiply(strength, function(0.31, 0.47)))
    if family not in ("Nedelec", "RT"):
        close(bb.load(V, strength, at=(0.31, 0.47))(V.interpolate(function)), expected)
    u = V.interpolate(function)
    close(bb.load(V, strength, at=(0.31, 0.47))(u), np.dot(strength, bb.to_numpy(u(0.31, 0.47))))


def test_a_point_load_on_a_plate():
    V = bb.H1(bb.unit_square(16), 5, smoothness=1)
    u = bb.solve(bb.mass(bb.hess(V)), bb.load(V, 1, at=(0.5, 0.5)), bb.Dirichlet())
    m, n = np.mgrid[1:2000:2, 1:2000:2]
    close(u(0.5, 0.5), 4 / np.pi**4 * np.sum(1.0 / (m**2 + n**2) ** 2), 1e-3)  # Navier's series
    x, y = np.array([[0.2, 0.7], [0.4, 0.1]])
    close(bb.load(V, np.array([2, 3]), at=(x, y))(u), u(x, y) @ [2, 3])
    with pytest.raises(ValueError, match="outside"):
        bb.load(V, 1, at=(2, 2))


def test_a_component_left_free(xp):
    V = bb.H1(jiggled(3), 2, components=2)
    a = bb.mass(bb.sym_grad(V), 2) + bb.mass(bb.div(V), 3)
    rollers = [
        bb.Dirichlet((lambda x, y: x, None), ["left", "right"]),
        bb.Dirichlet((None, 0), "bottom"),
    ]
    assert bb.solve(a, 0, rollers).error(lambda x, y: (x, -0.6 * y)) < 1e-12
    with pytest.raises(ValueError, match="component"):
        bb.HDiv(V.mesh, 1).null_space(bb.Dirichlet((0, None)))


@pytest.mark.parametrize("degree", [1, 3])
def test_a_field_from_vertex_values(xp, degree):
    mesh = random_mesh(1)
    values = np.random.default_rng(0).random(mesh.n_vertices)
    u = bb.H1(mesh, degree).from_vertices(values)
    close(u(*mesh.points.T), values)
    close(u(*mesh.points[mesh.triangles].mean(axis=1).T), values[mesh.triangles].mean(axis=1))
    with pytest.raises(ValueError, match="vert"):
        u.space.from_vertices(values[1:])


def test_a_condition_on_an_interior_line():
    V = bb.H1(halves(), 1)
    bc = [bb.Dirichlet(0, ["left", "right"]), bb.Dirichlet(1, "seam")]
    assert bb.solve(bb.stiffness(V), 0, bc).error(lambda x, y: 1 - abs(2 * x - 1)) < 1e-13
    close(V.interpolate(1).integral(boundary=V.mesh.boundary_of("west")), 3.0)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_fields_carry_over_to_a_refined_mesh(family, curved):
    mesh = jiggled(2)
    if curved:
        mesh = mesh.mapped(
            lambda x, y: (x + 0.2 * y * y, y + 0.1 * x * x),
            lambda x, y: ((1, 0.4 * y), (0.2 * x, 1)),
        )
    V = FAMILIES[family](mesh, 2)
    Z = V.null_space()
    u = bb.Field(V, Z @ np.random.default_rng(0).random(Z.shape[1]))
    fine = mesh.refined(np.array([0, 3])).refined()
    carried = FAMILIES[family](fine, 2).interpolate(u)
    assert (carried - u).norm() < 1e-12 * u.norm()
    close(carried.norm(), u.norm(), 1e-8)
