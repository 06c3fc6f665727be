import numpy as np
import pytest
import scipy.linalg
from numpy import pi

import bbgpu as bb
from helpers import close, graded, halves, jiggled, reference, spectrum, with_holes, without

WALL = bb.Dirichlet()


def big_square(n):
    return bb.rectangle(*[np.linspace(-1, 1, n + 1)] * 2)


@pytest.mark.parametrize("method", ["auto", "saddle", "lobpcg"])
@pytest.mark.parametrize("family", [bb.H1, bb.HCurl, bb.HDiv])
def test_against_a_dense_solver(xp, family, method):
    V = family(jiggled(4), 2)
    K, M = bb.stiffness(V), bb.mass(V, lambda x, y: 1 + x)
    dense = scipy.linalg.eigvalsh(*(bb.to_numpy(a.assemble(WALL)).toarray() for a in (K, M)))
    modes = bb.eigs(K, M, 4, WALL, method=method)
    close(modes.values, dense[dense > 1e-6][:4], 1e-10)
    close([[M(u, v) for u in modes] for v in modes], np.eye(4), 1e-8)
    assert modes.residuals.max() < 1e-6


def test_all_modes_of_a_small_space():
    V = bb.HCurl(bb.unit_square(2), 1)
    dense = scipy.linalg.eigvalsh(
        bb.stiffness(V).assemble().toarray(), bb.mass(V).assemble().toarray()
    )
    close(spectrum(V, 8), dense[-8:])
    with pytest.raises(ValueError, match="only 8 modes"):
        spectrum(V, 9)


def test_every_copy_on_the_sphere():
    exact = np.repeat([0, 2, 6, 12, 20], [1, 3, 5, 7, 9])
    close(spectrum(bb.H1(bb.sphere(2), 6), 25), exact, 1e-6)
    close(spectrum(bb.HCurl(bb.sphere(2), 5), 15), exact[1:16], 1e-5)


def test_copies_on_separate_pieces():
    one = bb.unit_square(3)
    five = bb.Mesh(
        np.vstack([one.points + 2 * i for i in range(5)]),
        np.vstack([one.triangles + 16 * i for i in range(5)]),
    )
    close(spectrum(bb.H1(five, 3), 6), np.repeat(spectrum(bb.H1(one, 3), 2), [5, 1]))
    close(spectrum(bb.HCurl(five, 2), 6), np.repeat(spectrum(bb.HCurl(one, 2), 2), [5, 1]))


def test_lossy_shifted_and_indefinite(xp):
    V = bb.HCurl(jiggled(3), 3)
    K, M = bb.stiffness(V), bb.mass(V)
    values = bb.eigs(K, M, 6, WALL).values
    lossy = bb.eigs(K, (2 + 0.3j) * M, 6, WALL)
    close(lossy.values, values / (2 + 0.3j), 1e-9)
    assert (2 + 0.3j) * M(lossy[0], lossy[0]) == pytest.approx(1)
    assert bb.eigs(K, bb.mass(V, 1 + 1e-11j), 1, WALL).values[0].imag == pytest.approx(
        -1e-11 * values[0], rel=1e-2, abs=0
    )
    close(bb.eigs(K - 50 * M, M, 3, WALL).values, values[:3] - 50)
    for sigma in values[3], 40.0, 40 + 1j:
        close(bb.eigs(K, M, 3, WALL, sigma=sigma).values, values[3:], 1e-9)


def test_unsymmetric_and_steklov_problems():
    V = bb.H1(bb.unit_square(6), 5)
    drift = bb.stiffness(V) + bb.form(bb.grad(V), V, (4, 0))
    close(
        bb.eigs(drift, bb.mass(V), 12, WALL).values,
        4 + pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17, 18, 20]),
        1e-6,
    )
    sloshing = bb.eigs(bb.stiffness(V), bb.mass(V, boundary="top"), 3).values
    close(sloshing, [0, pi * np.tanh(pi), 2 * pi * np.tanh(2 * pi)], 1e-6)


@pytest.mark.parametrize("name", ["maxwell_L", "laplace_dirichlet_L", "maxwell_checkerboard"])
def test_singular_benchmarks(name):
    expected, mesh, weight = reference(name)["values"], big_square(4), 1
    if name.endswith("L"):
        mesh = without(mesh, lambda x, y: (x > 0) & (y < 0))
    else:
        weight = lambda x, y: np.where(x * y > 0, 0.5, 1)  # noqa: E731
    V = (bb.HCurl if name.startswith("maxwell") else bb.H1)(graded(mesh, [0, 0], 16), 7)
    assert bb.eigs(
        bb.stiffness(V), bb.mass(V, weight), len(expected), WALL
    ).values == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("loss, sigma", [(0, None), (0.1j, None), (0, 3.0)])
def test_triangles_so_small_that_rounding_drowns_their_mass(loss, sigma):
    mesh = graded(without(big_square(2), lambda x, y: (x > 0) & (y < 0)), [0, 0], 26)
    V = bb.HCurl(mesh, 4)
    modes = bb.eigs(bb.stiffness(V), bb.mass(V, 1 + loss), 2, WALL, sigma=sigma)
    close(modes.values * (1 + loss), reference("maxwell_L")["values"][:2], 1e-5)


def test_clamped_plate():
    lines = [0, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 1]
    V = bb.H1(bb.rectangle(lines, lines), 8, smoothness=1)
    values = bb.eigs(bb.mass(bb.hess(V)), bb.mass(V), 4, bb.Clamped()).values
    assert values == pytest.approx(reference("clamped_plate")["eigenvalues"], rel=1e-8)


@pytest.mark.parametrize("family", [bb.HCurl, bb.HDiv])
def test_a_torus_has_two_harmonic_fields(family):
    V = family(bb.torus(6), 2)
    values = spectrum(V, 3)
    assert abs(values[:2]).max() < 1e-10 * values[2] and len(bb.harmonic_fields(V)) == 2


@pytest.mark.parametrize("family", [bb.HCurl, bb.HDiv])
@pytest.mark.parametrize("bc", [None, WALL])
def test_hodge_decomposition(xp, family, bc):
    V = family(with_holes(2), 2)
    u = bb.project(V, lambda x, y: (x * x - y, x + x * y), bc)
    parts, M = bb.hodge(u, bc), bb.mass(V)
    gram = np.array([[M(a, b) for a in parts] for b in parts])
    close(gram, np.diag(gram.diagonal()), 1e-8)
    assert gram.diagonal().min() > 1e-6 and (parts[0] + parts[1] + parts[2] - u).norm() < 1e-12
    derivative, closed = (
        (bb.curl, parts.gradient) if family is bb.HCurl else (bb.div, parts.rotational)
    )
    assert derivative(closed).norm() + derivative(parts.harmonic).norm() < 1e-8


def test_an_empty_lattice_has_its_exact_bands(xp):
    phases, V = np.array([0, 0.9, pi]), bb.H1(bb.unit_square(3), 7)
    values = spectrum(
        V, 4, [bb.Periodic("left", "right", phases), bb.Periodic("bottom", "top", 0.4)]
    )
    m, n = 2 * pi * np.mgrid[-2:3, -2:3].reshape(2, -1)
    close(values, np.sort((phases[:, None] + m) ** 2 + (0.4 + n) ** 2)[:, :4], 1e-7)


def test_modes_are_tracked_through_a_crossing(xp):
    V = bb.H1(bb.unit_square(4), 4)
    ratio = np.linspace(0.7, 1.3, 7)  # the middle sample is the crossing itself
    K = ratio * bb.stiffness(V, ((1, 0), (0, 0))) + bb.stiffness(V, ((0, 0), (0, 1)))
    exact = pi**2 * np.column_stack([ratio + 1, 4 * ratio + 1, ratio + 4])
    close(bb.eigs(K, bb.mass(V), 3, WALL, track=True).values, exact, 1e-4)
    close(bb.eigs(K, bb.mass(V), 3, WALL).values, np.sort(exact), 1e-4)


def _anisotropic(ratio):
    V = bb.H1(bb.unit_square(4), 4)
    return ratio * bb.stiffness(V, ((1, 0), (0, 0))) + bb.stiffness(V, ((0, 0), (0, 1))), bb.mass(V)


@pytest.mark.parametrize("track", [False, True])
def test_reduced_modes_follow_crossings_in_and_out_of_the_set(track):
    pencil = _anisotropic(np.linspace(0.3, 1.6, 21))
    reduced, full = (bb.eigs(*pencil, 3, WALL, method=m, track=track) for m in ("reduced", "auto"))
    close(reduced.values, full.values, 1e-10)
    assert reduced.residuals.max() <= 1e-8
    assert "reduced" in [modes[0].report.method for modes in reduced]


def test_reduced_modes_on_each_backend(xp):
    ratio = np.linspace(1, 1.01, 7) + 0.1j
    modes = bb.eigs(*_anisotropic(ratio), 1, WALL, method="reduced")
    close(modes.values[:, 0], pi**2 * (1 + ratio), 1e-6)
    assert modes[2, 0].report.method == "reduced"


@pytest.mark.parametrize("loss", [0, 0.2j])
@pytest.mark.parametrize("family", [bb.H1, bb.HCurl])
def test_reduced_modes_of_a_material_sweep(family, loss):
    V, core = family(halves(4), 3), np.linspace(1, 2, 60) + loss
    K, M = bb.stiffness(V), bb.mass(V, region="west") + core * bb.mass(V, region="east")
    reduced = bb.eigs(K, M, 3, WALL, method="reduced")
    close(reduced.values[::7], bb.eigs(K, M[::7], 3, WALL).values, 1e-8)
    assert sum(modes[0].report.method == "reduced" for modes in reduced) > 30
    close([[M[29](u, v) for u in reduced[29]] for v in reduced[29]], np.eye(3), 1e-7)


def test_a_resonance_between_anchors_is_solved_in_full():
    """Two separate pieces: the lowest mode is on the second for one sample only."""
    one = bb.unit_square(2)
    two = bb.Mesh(
        np.vstack([one.points, one.points + 2]), np.vstack([one.triangles, one.triangles + 9])
    )
    V, weight = bb.H1(two, 4), np.where(np.arange(40) == 13, 2.0, 0.5)
    M = bb.mass(V, region=lambda x, y: x < 1.5) + weight * bb.mass(V, region=lambda x, y: x > 1.5)
    values = bb.eigs(bb.stiffness(V), M, 1, WALL, method="reduced").values[:, 0]
    close(values, spectrum(bb.H1(one, 4), 1, WALL) / np.maximum(weight, 1), 1e-9)


@pytest.mark.parametrize("ratio", [1.1, [1.1], [1.1, 1.2], np.full(9, 1.1)])
def test_reduced_modes_of_short_or_constant_batches(ratio):
    pencil = _anisotropic(np.array(ratio))
    close(bb.eigs(*pencil, 2, WALL, method="reduced").values, bb.eigs(*pencil, 2, WALL).values)


def test_a_sector_is_periodic_under_a_rotation():
    def ring(angle, n):
        return bb.rectangle(np.linspace(1, 2, 3), np.linspace(0, angle, n + 1)).mapped(
            lambda r, t: (r * np.cos(t), r * np.sin(t)),
            lambda r, t: ((np.cos(t), -r * np.sin(t)), (np.sin(t), r * np.cos(t))),
        )

    # Both hold the modes that go once around: twice the angle has twice the phase.
    narrow, wide = (
        spectrum(
            bb.HCurl(ring(angle, n), 5),
            1,
            [bb.Periodic("bottom", "top", angle), bb.Dirichlet(on=["left", "right"])],
        )
        for angle, n in ((1.0, 2), (2.0, 4))
    )
    close(narrow, wide, 1e-9)
    assert narrow[0] ** 0.5 == pytest.approx(0.677336, abs=1e-6)  # J₁'(k) Y₁'(2k) = J₁'(2k) Y₁'(k)


@pytest.mark.parametrize("degree", [10, 13, 15])
def test_gradients_are_removed_at_high_degree(degree):
    close(spectrum(bb.HCurl(jiggled(2), degree), 3, WALL), pi**2 * np.array([1, 1, 2]), 1e-8)


@pytest.mark.parametrize("sigma", [0, 1e-9, -1e-4, 1e-3j, 0.05])
@pytest.mark.parametrize("n, degree", [(8, 3), (2, 11)])
def test_a_sigma_on_the_gradients_eigenvalue(sigma, n, degree):
    V = bb.HCurl(bb.unit_square(n), degree)
    close(spectrum(V, 3, WALL, sigma=sigma), pi**2 * np.array([1, 1, 2]), 1e-6)


def test_an_empty_list_of_walls_is_no_wall():
    V = bb.HCurl(jiggled(2), 2)
    close(spectrum(V, 2, bb.Dirichlet(on=[])), spectrum(V, 2))


def finite_spectrum(K, M, bc=None):
    """By a dense solver, for a positive definite K + M."""
    inverted = scipy.linalg.eigvalsh(M.assemble(bc).toarray(), (K + M).assemble(bc).toarray())
    return np.sort(1 / inverted[abs(inverted) > 1e-12] - 1)


@pytest.mark.parametrize("where", [{"boundary": True}, {"boundary": "top"}, {"region": "west"}])
@pytest.mark.parametrize("n, degree, smoothness", [(4, 1, 0), (6, 2, 0), (12, 3, 0), (4, 5, 1)])
def test_a_mass_of_low_rank(where, n, degree, smoothness):
    V = bb.H1(halves(n), degree, smoothness=smoothness)
    K, M = bb.stiffness(V), bb.mass(V, **where)
    exact, modes = finite_spectrum(K, M), bb.eigs(K, M, 5)
    close(modes.values, exact[:5], 1e-9)
    close([[M(u, v) for u in modes] for v in modes], np.eye(5), 1e-8)
    close(bb.eigs(K, M, 1, sigma=exact[3]).values, exact[3:4], 1e-9)
    if where == {"boundary": True}:
        W = V.constrained(bb.load(V, 1, boundary=True))
        close(bb.eigs(bb.stiffness(W), bb.mass(W, **where), 4).values, exact[1:5], 1e-9)
    if n == 4 and where == {"boundary": "top"}:
        with pytest.raises(bb.SolveError, match=f"only {len(exact)} eigenvalues are finite"):
            bb.eigs(K, M, len(exact) + 1)


@pytest.mark.parametrize("phase", [1e-8, 1e-6, 1e-4, 1e-2, 2 * pi - 1e-7, 2 * pi + 1e-3])
@pytest.mark.parametrize("family", [bb.H1, bb.HCurl, bb.HDiv])
def test_bloch_phases_near_zero(family, phase):
    bc = [bb.Periodic("left", "right", phase), bb.Periodic("bottom", "top", phase)]
    m, n = 2 * pi * np.mgrid[-2:3, -2:3].reshape(2, -1) + phase
    close(spectrum(family(bb.unit_square(4), 6), 4, bc), np.sort(m * m + n * n)[:4], 1e-7)


@pytest.mark.parametrize("bc", [None, WALL])
@pytest.mark.parametrize("weight", [-0.3, -2.0])
def test_an_indefinite_mass_gives_the_least_moduli(weight, bc):
    V = bb.H1(halves(4), 3)
    K, M = bb.stiffness(V), bb.mass(V, {"west": 1, "east": weight})
    exact = scipy.linalg.eigvals(K.assemble(bc).toarray(), M.assemble(bc).toarray()).real
    close(bb.eigs(K, M, 4, bc).values, np.sort(exact[np.argsort(abs(exact))[:4]]), 1e-8)


def test_strongly_coupled_unknowns_give_the_lowest_values():
    V = bb.H1(jiggled(4), 3)
    K, M = bb.stiffness(V), bb.mass(V)
    found = bb.eigs([[K, 300 * M], [300 * M, K]], [[M, None], [None, M]], 3, [WALL, WALL]).values
    close(found, spectrum(V, 3, WALL) - 300, 1e-9)


@pytest.mark.parametrize("family", [bb.HCurl, bb.HDiv])
def test_a_conducting_part_asks_for_a_sigma(family):
    V = family(halves(4), 2)
    K, M = bb.stiffness(V) - 0.5j * bb.mass(V, region="east"), bb.mass(V)
    with pytest.raises(bb.SolveError, match="give a sigma"):
        bb.eigs(K, M, 2, WALL)
    exact = scipy.linalg.eigvals(K.assemble(WALL).toarray(), M.assemble(WALL).toarray())
    close(
        bb.eigs(K, M, 2, WALL, sigma=10).values,
        np.sort(exact[np.argsort(abs(exact - 10))[:2]]),
        1e-9,
    )


def test_a_surface_term_on_one_side_leaves_no_zeros_from_the_others():
    V = bb.HCurl(bb.unit_square(4), 2)
    K, M = bb.stiffness(V) + 30 * bb.mass(V, boundary="right"), bb.mass(V)
    exact = finite_spectrum(K, M)
    close(bb.eigs(K, M, 3).values, exact[exact > 1e-6][:3], 1e-8)


def test_too_many_modes_name_the_way_out():
    with pytest.raises(bb.SolveError, match="k is 300000.*fewer"):
        spectrum(bb.H1(bb.unit_square(200), 3), 300_000)
