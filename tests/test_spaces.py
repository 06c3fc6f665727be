from math import comb

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import bbgpu as bb
from helpers import FAMILIES, close, jiggled, random_mesh, reference, with_holes


def test_dimensions_of_edge_spaces():
    mesh = random_mesh(0)
    for family in bb.HCurl, bb.HDiv:
        for d in range(1, 5):
            assert family(mesh, d).dim == (d + 1) * mesh.n_edges + (d * d - 1) * mesh.n_triangles
            assert (
                family(mesh, d - 1, trimmed=True).dim
                == d * mesh.n_edges + d * (d - 1) * mesh.n_triangles
            )


@pytest.mark.parametrize(
    "make",
    [
        *(lambda mesh, f=f: f(mesh, 3) for f in FAMILIES.values()),
        lambda mesh: bb.H1(mesh, 5, smoothness=2),
        lambda mesh: bb.H1(mesh, 4, smoothness=1, components=2),
        lambda mesh: bb.VectorSpline(mesh, 3, tangential=1, normal=-1),
    ],
)
def test_z_spans_the_kernel_of_c(xp, make):
    V = make(jiggled(2))
    for bc in None, bb.Dirichlet(on="left"), bb.Periodic("bottom", "top", 0.7):
        Z = bb.to_numpy(V.null_space(bc)).toarray()
        for form in "coefficient", "derivative":
            C = bb.to_numpy(V.constraints(bc, form=form)[0]).toarray()
            C = C / np.linalg.norm(C, axis=1, keepdims=True)
            assert abs(C @ Z).max() < 1e-11 * abs(Z).max()
            assert (
                np.linalg.matrix_rank(Z)
                == Z.shape[1]
                == V.n_broken - np.linalg.matrix_rank(C, 1e-10)
            )


def test_smooth_functions_have_continuous_second_derivatives():
    V = bb.H1(jiggled(2), 9, smoothness=2)
    second = bb.hess(bb.Field(V, V.null_space() @ np.random.default_rng(0).random(V.dim)))
    ends = V.mesh.points[V.mesh.edges[:8]]
    x, y = (0.3 * ends[:, 0] + 0.7 * ends[:, 1]).T
    close(second(x + 1e-9, y + 3e-9), second(x - 1e-9, y - 3e-9), 1e-6)


@pytest.mark.parametrize("kind", ["symmetric", "generic"])
def test_morgan_scott(kind):
    data = reference("morgan_scott")
    for scale, shift in (1, 0), (1e-7 / 3, 0), (0.1, 1000):
        mesh = bb.Mesh(scale * np.array(data[kind]["vertices"]) + shift, data["triangles"])
        for case in data[kind]["dims"]:
            assert bb.H1(mesh, case["d"], smoothness=case["r"]).dim == case["dim"]


@pytest.mark.parametrize(("r", "d"), [(0, 3), (1, 5), (1, 6), (2, 8), (2, 9), (3, 11)])
@pytest.mark.parametrize("mesh", [bb.unit_square(4), bb.unit_square(4, "right"), random_mesh(1, 4)])
def test_schumakers_dimension_formula(mesh, r, d):
    rim = mesh.edges[mesh.select_edges()]
    expected = comb(d + 2, 2) + (mesh.n_edges - len(rim)) * comb(d + 1 - r, 2)
    for vertex in np.setdiff1d(range(mesh.n_vertices), rim):
        ends = mesh.points[mesh.edges[(mesh.edges == vertex).any(axis=1)]] @ [1, 1j]
        slopes = len(set(np.round(np.exp(2j * np.angle(ends[:, 1] - ends[:, 0])), 9)))
        expected += (
            comb(r + 2, 2)
            - comb(d + 2, 2)
            + sum(max(r + j + 1 - j * slopes, 0) for j in range(1, d - r + 1))
        )
    assert bb.H1(mesh, d, smoothness=r).dim == expected


def test_full_smoothness_leaves_the_polynomials():
    assert bb.H1(jiggled(8), 3, smoothness=3).dim == 10


def test_a_close_rank_decision_warns():
    with pytest.warns(bb.RankWarning, match="nearly singular"):
        assert bb.H1(jiggled(4, 1e-10), 5, smoothness=1).dim in range(259, 264)


def holds(sequence, form="coefficient"):
    constraints = [
        bb.to_numpy(V.constraints(bc, form=form)[0])
        for V, bc in zip(sequence.spaces, sequence.bc, strict=True)
    ]
    for k, factor in enumerate(sequence.factors):
        D = bb.to_numpy(sequence.derivatives[k](sequence.spaces[k]).broken(sequence.spaces[k + 1]))
        if constraints[k + 1].shape[0]:
            close(bb.to_numpy(factor) @ constraints[k], constraints[k + 1] @ D, 1e-10)


@given(st.integers(0, 999), st.integers(1, 8), st.booleans(), st.booleans())
def test_de_rham_factor_is_the_difference_matrix(seed, d, trimmed, rotated):
    sequence = bb.Complex.de_rham(random_mesh(seed, 2), d, trimmed=trimmed, rotated=rotated)
    holds(sequence)
    difference = (d + 1) * np.diff(np.eye(d + 2), axis=0)
    close(sequence.factors[0], scipy.sparse.block_diag([difference] * 8))


def jets(mesh, r, d, form):
    last = bb.H1(mesh, d - 2, smoothness=r - 2) if r > 1 else bb.L2(mesh, d - 2)
    spaces = [
        bb.H1(mesh, d, smoothness=r),
        bb.H1(mesh, d - 1, smoothness=r - 1, components=2),
        last,
    ]
    return bb.Complex(spaces, [bb.grad, bb.curl], form=form)


@pytest.mark.parametrize(("r", "d"), [(r, d) for r in (1, 2, 3) for d in range(r + 1, 10)])
@pytest.mark.parametrize("form", ["coefficient", "derivative"])
def test_jet_factors(r, d, form):
    holds(jets(random_mesh(10 * r + d, 2), r, d, form), form)


def test_jet_factor_has_the_papers_blocks():
    mesh = bb.Mesh([[0, 0], [3, 4], [3, 0], [-1, 2]], [[0, 2, 1], [0, 1, 3]])
    factor = jets(mesh, 1, 4, "derivative").factors[0].toarray().reshape(4, 2, 9)
    close([0.6, 0.8] @ factor, np.hstack([4 / 5 * np.diff(np.eye(5), axis=0), np.zeros((4, 4))]))
    close([-0.8, 0.6] @ factor, np.hstack([np.zeros((4, 5)), np.eye(4)]))


@pytest.mark.parametrize(("r", "d"), [(0, 2), (1, 5), (2, 9)])
def test_equal_smoothness_is_incompatible(r, d):
    mesh = jiggled(2)
    sequence = bb.Complex(
        [bb.H1(mesh, d, smoothness=r), bb.H1(mesh, d - 1, smoothness=r, components=2)], [bb.grad]
    )
    assert not sequence.compatible
    assert sequence.failures[0].tolist() == list(range(8))
    with pytest.raises(ValueError, match="incompatible.*grad on 8 edges"):
        _ = sequence.cohomology


@pytest.mark.parametrize("holes", range(4))
def test_cohomology_counts_holes(holes):
    mesh = with_holes(holes)
    for options in {}, {"trimmed": True, "rotated": True}:
        assert bb.Complex.de_rham(mesh, 2, **options).cohomology == mesh.betti == (1, holes, 0)
        assert bb.Complex.de_rham(mesh, 2, bb.Dirichlet(), **options).cohomology == (0, holes, 1)
    assert bb.Complex.powell_sabin(mesh).cohomology == (1, holes, 0)


def test_reduced_complex_and_a_row_that_only_holds_globally(xp):
    mesh = jiggled(3)
    Q = bb.L2(mesh, 1)
    spaces = [bb.H1(mesh, 3), bb.HCurl(mesh, 2), Q.constrained(bb.load(Q, 1))]
    sequence = bb.Complex(spaces, [bb.grad, bb.curl], bb.Dirichlet())
    assert sequence.cohomology == (0, 0, 0)
    holds(sequence)
    first, second = map(bb.to_numpy, sequence.reduced)
    Z0, Z1 = (bb.to_numpy(V.null_space(bb.Dirichlet())) for V in spaces[:2])
    close(Z1 @ first, bb.to_numpy(bb.grad(spaces[0]).broken()) @ Z0)
    assert abs(second @ first).max() < 1e-13 * abs(second).max()
    assert not bb.Complex(spaces, [bb.grad, bb.curl]).compatible


def test_c_holds_no_geometry():
    flat = bb.unit_square(2)
    bent = flat.mapped(lambda x, y: (x, y, x * y), lambda x, y: ((1, 0), (0, 1), (y, x)))
    close(bb.HDiv(bent, 2).constraints()[0], bb.HDiv(flat, 2).constraints()[0], 0)


def test_fields(xp):
    def f(x, y):
        return x * y + 1j, x * x - y

    mesh = jiggled(3)
    for V in (
        bb.HCurl(mesh, 2),
        bb.HDiv(mesh, 2, trimmed=True),
        bb.H1(mesh, 3, components=2),
        bb.L2(mesh, 2, components=2),
    ):
        u = V.interpolate(f)
        assert u.error(f) < 1e-13 and (u - bb.project(V, f)).norm() < 1e-12
        close(u([[0.3]], [0.4, 1.0]), [[[0.12 + 1j, 0.3 + 1j]], [[-0.31, -0.91]]])
        close(u.integral(), [0.25 + 1j, -1 / 6])
        assert bb.curl(u).error(lambda x, y: x) + bb.div(u).error(lambda x, y: y - 1) < 1e-12
        close(bb.to_numpy(u.cartesian())[:, 0], np.transpose(f(*mesh.points[mesh.cells[:, 0]].T)))
        assert (2 * u.conj().imag).error((-2, 0)) < 1e-13
    with pytest.raises(ValueError, match=r"outside the mesh, such as \[2.0, 0.5\]"):
        u(2.0, 0.5)
    assert np.isnan(bb.to_numpy(u([2.0, 1.0], 0.5, outside=np.nan))).tolist() == [[True, False]] * 2


def test_partly_clamped_complexes():
    mesh, clamps = jiggled(3), [bb.Clamped(on=["left", "top"]), bb.Clamped(on="bottom")]
    sequence = bb.Complex.powell_sabin(mesh, clamps)
    assert sequence.cohomology == (0, 0, 0)
    holds(sequence)
    spaces = [bb.H1(mesh, 5, smoothness=1), bb.H1(mesh, 4, components=2)]
    assert bb.Complex(spaces, [bb.grad], bb.Clamped()).compatible
