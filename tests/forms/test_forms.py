import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import FAMILIES, close, halves, jiggled, random_mesh


def through_z(a, bc=None):
    Z = bb.to_numpy(a.test.null_space(bc))
    return Z.T @ bb.to_numpy(a.broken()) @ Z


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_direct_csr_is_zt_a_z(xp, family, degree):
    V = FAMILIES[family](random_mesh(degree, 4), degree)
    varying = bb.mass(V, lambda x, y: 1 + x * y) + bb.stiffness(V, lambda x, y: 2 + x)
    for a in bb.stiffness(V) - 2j * bb.mass(V), varying, varying + bb.mass(V, 3, boundary=True):
        matrix = bb.to_numpy(a.assemble())
        close(matrix, through_z(a))
        stored = matrix.nnz
        matrix.sum_duplicates()
        assert matrix.nnz == stored
    close(varying.assemble(bb.Dirichlet()), through_z(varying, bb.Dirichlet()))


@given(st.integers(0, 999), st.integers(1, 5))
def test_unsymmetric_forms_assemble_and_transpose(seed, degree):
    V = bb.H1(random_mesh(seed), degree)
    for wind in (1.0, -2.0), lambda x, y: (y, x * x):
        a = bb.form(bb.grad(V), V, wind) + bb.mass(V)
        close(a.assemble(), through_z(a))
        close(a.T.assemble(), through_z(a).T)


def test_every_kind_of_coefficient(xp):
    mesh = halves(4)
    V = bb.H1(mesh, 2)
    u, v = V.interpolate(lambda x, y: x * y), V.interpolate(lambda x, y: x + y * y)
    east = np.isin(np.arange(32), mesh.regions["east"])
    cases = [
        (2.5, 2.5 * 7 / 24),
        (2 + 0.1j, (2 + 0.1j) * 7 / 24),
        (1 + 2.0 * east, 7 / 24 + 2 * 23 / 96),
        ({"west": 1, "east": 3}, 7 / 24 + 2 * 23 / 96),
        ({"west": 0, "east": lambda x, y: 1j + 0 * x}, 23j / 96),
        (lambda x, y: x, 5 / 24),
        (V.interpolate(lambda x, y: x), 5 / 24),
        (bb.H1(bb.unit_square(1), 1).interpolate(lambda x, y: x), 5 / 24),
    ]
    for coefficient, exact in cases:
        assert bb.mass(V, coefficient)(u, v) == pytest.approx(exact, rel=1e-12)
    assert bb.mass(V, region="east")(u, v) == pytest.approx(23 / 96)
    # grad u = (y, x) and grad v = (1, 2y); the test's index comes first
    for tensor in (
        np.array([[0, 1], [0, 0]]),
        ((0, np.ones(32)), (0, 0)),
        lambda x, y: ((0, 1 + 0 * x), (0, 0)),
    ):
        assert bb.stiffness(V, tensor)(u, v) == pytest.approx(1 / 2)
        assert bb.stiffness(V, tensor)(v, u) == pytest.approx(2 / 3)


def test_blocks_at_high_degree_come_from_the_direct_route(xp):
    V = bb.HCurl(bb.unit_square(1), 12)
    close(bb.mass(V, lambda x, y: 2 + 0 * x).blocks, 2 * bb.to_numpy(bb.mass(V).blocks))


def test_a_function_that_turns_complex_late_keeps_its_imaginary_part():
    V = bb.H1(bb.unit_square(120), 1)
    total = bb.load(V, lambda x, y: np.emath.sqrt(np.where(y < 0.75, 1.0, -1.0))).broken().sum()
    assert total == pytest.approx(0.75 + 0.25j)


def test_boundary_terms_are_traces(xp):
    mesh = jiggled(3)

    def w(x, y):
        return x - 2 * y, 3 * x + y

    for V, whole, on_right in (bb.HCurl(mesh, 1), 5, 37 / 3), (bb.HDiv(mesh, 1), 2, 1 / 3):
        u = V.interpolate(w)
        assert bb.load(V, 1, boundary=True)(u) == pytest.approx(whole)  # Stokes and Gauss
        assert u.integral(boundary=True) == pytest.approx(whole)
        assert bb.mass(V, boundary="right")(u, u) == pytest.approx(on_right)
        assert bb.load(V, w, boundary="right")(u) == pytest.approx(on_right)


def test_a_flux_through_an_interior_line_needs_a_side():
    mesh = halves(2).named(boundaries={"cut": [[1, 4], [4, 7]]})
    u = bb.HDiv(mesh, 1).interpolate((1, 0))
    assert [u.integral(boundary="cut", region=side) for side in ("west", "east")] == pytest.approx(
        [1, -1]
    )
    with pytest.raises(ValueError, match="interior line"):
        bb.load(u.space, 1, boundary="cut")


def test_surface_calculus(xp):
    mesh = bb.sphere(2)
    z = bb.H1(mesh, 6).interpolate(lambda x, y, z: z)
    assert bb.grad(z).error(lambda x, y, z: (-x * z, -y * z, 1 - z * z)) < 1e-4
    assert bb.rot(z).error(lambda x, y, z: (y, -x, 0)) < 1e-4
    assert (
        bb.curl(bb.HCurl(mesh, 6).interpolate(lambda x, y, z: (y, -x, 0))).error(
            lambda x, y, z: -2 * z
        )
        < 1e-3
    )
    position = bb.H1(mesh, 6, components=3).interpolate(lambda x, y, z: (x, y, z))
    assert bb.div(position).error(2) < 1e-3 and position.error(bb.normal(mesh)) < 1e-5
    close(z([0.6, 0], [0, 0.28], [0.8, -0.96]), [0.8, -0.96], 1e-6)
    close(bb.normal(mesh)(0.6, 0, 0.8), [0.6, 0, 0.8])


def test_float32_assembly(xp):
    single, double = (bb.HCurl(jiggled(3), 2, dtype=dtype) for dtype in ("float32", "float64"))
    for c, dtype in (2.0, np.float32), (lambda x, y: x + 1j, np.complex64):
        found, expected = (bb.stiffness(V) + bb.mass(V, c) for V in (single, double))
        assert bb.to_numpy(found.blocks).dtype == found.assemble().dtype == dtype
        close(found.assemble(), expected.assemble(), 1e-6)
    with pytest.raises(ValueError, match="assembly only"):
        bb.solve(bb.mass(single), 0)


def test_assembling_into_an_earlier_matrix_even_a_sorted_one():
    V = bb.H1(jiggled(4), 3)
    matrix, other = bb.mass(V).assemble(), bb.mass(V).assemble()
    for scale in 2, 3, 4, 5:
        assert (scale * bb.stiffness(V)).assemble(out=matrix) is matrix
        close(matrix, scale * through_z(bb.stiffness(V)))
        (matrix if scale % 2 else matrix.T).sort_indices()
    close(other, through_z(bb.mass(V)))


def test_batches_are_not_expanded():
    V = bb.H1(bb.unit_square(2), 2)
    k = np.linspace(1, 2, 10**6)
    a = bb.stiffness(V) - k**2 * bb.mass(V) / 2 + bb.mass(V)
    assert a.batch == 10**6 and len(a.terms) == 2
    close(a[-1].blocks, (bb.stiffness(V) - bb.mass(V)).blocks)


V = bb.H1(halves(2), 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: bb.mass(V, np.ones(5)), r"shape \(5,\)"),
        (lambda: bb.mass(V, np.ones(100)), "each of the 8 triangles"),
        (lambda: bb.stiffness(V, np.eye(3)), r"\(2, 2\)"),
        (lambda: bb.load(V, (1, 2)), r"shape \(2,\)"),
        (lambda: bb.load(bb.HCurl(V.mesh, 1), 1), r"shape \(2,\) is needed"),
        (lambda: bb.mass(V, {"west": 1}), "no value on 4 triangles.*east"),
        (lambda: bb.mass(V, {"wets": 1}), "'wets'.*'west', 'east'"),
        (lambda: bb.mass(V, np.nan), "finite"),
        (lambda: bb.mass(V, np.r_[np.ones(7), np.inf]), "triangle 7"),
        (lambda: bb.load(V, lambda x, y: np.where(x > 0.9, np.nan, 1)), r"not finite at \(0.9"),
        (lambda: bb.mass(V) + bb.mass(bb.H1(halves(2), 1)), "different meshes"),
        (lambda: bb.mass(V) + bb.mass(bb.H1(V.mesh, 2)), "different spaces"),
        (
            lambda: np.ones(3) * bb.mass(V) + np.ones(4) * bb.stiffness(V),
            "different lengths: 3 and 4",
        ),
        (lambda: (np.ones(3) * bb.mass(V)).blocks, "batch of 3"),
        (lambda: bb.H1(V.mesh, 21), "1 to 20"),
        (lambda: bb.HCurl(V.mesh, 0), "trimmed"),
    ],
)
def test_bad_input_names_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
