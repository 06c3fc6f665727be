"""Sweeps of eigenproblems and waveguides: no mode is missed, and each is followed."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import pi

import bbgpu as bb
from bbgpu.sweeps import study
from bbgpu.sweeps.modes.eigenproblem import Eigenproblem
from helpers import close, halves, jiggled
from sweep_helpers import CENTRES, MESH, Stop, bent, interrupted, refused

WALL, T = bb.Dirichlet(), np.linspace(0, 1, 36)


def membranes(t, pick):
    V = bb.H1(MESH.moved(pick(bent(MESH, t))), 4)
    return bb.stiffness(V) - 40 * t * bb.mass(V, region="west"), bb.mass(V), 4, WALL


def cavities(t, pick):
    V = bb.HCurl(MESH, 2)
    return (
        bb.stiffness(V),
        bb.mass(V, pick(np.exp(np.multiply.outer(t / 3, CENTRES[:, 0])))),
        3,
        WALL,
    )


def lossy(t, pick):
    V = bb.H1(MESH, 4)
    return bb.stiffness(V), bb.mass(V) + (0.3 * t + 0.1j) * bb.mass(V, region="east"), 3, WALL


def bands(t, pick):
    V = bb.H1(MESH, 4)
    bloch = [bb.Periodic("left", "right", 0.5 * t), bb.Periodic("bottom", "top", 0.2 * t)]
    return bb.stiffness(V), bb.mass(V, {"west": 1, "east": 4}), 3, bloch


def steklov(t, pick):
    V = bb.H1(MESH.moved(pick(bent(MESH, t))), 4)
    return bb.stiffness(V), bb.mass(V, boundary="top"), 2, bb.Dirichlet(on="bottom")


def stokes(t, pick):
    mesh = MESH.moved(pick(bent(MESH, t)))
    U, P = bb.H1(mesh, 3, components=2), bb.H1(mesh, 2)
    b, walls = bb.form(bb.div(U), P), [bb.Dirichlet(on=["left", "right", "bottom"]), None]
    return [[bb.stiffness(U), b.T], [b, None]], [[bb.mass(U), None], [None, None]], 2, walls


def squares(t, pick):
    """Its last mode has a copy in every sample."""
    square = bb.unit_square(4, "alternating")
    V = bb.H1(square.moved(pick(np.multiply.outer(1 + t, square.points))), 4)
    return bb.stiffness(V), bb.mass(V), 2, WALL


def check(problem, method, sigma, alone):
    modes = bb.eigs(*(pencil := problem(T, bb.batch)), method=method, sigma=sigma)
    assert (
        modes.ok.all()
        and modes.residuals.max() < 1e-8
        and len(alone) <= (24 if method == "reduced" else 3)
    )
    assert ("reduced" in modes.methods) == (method == "reduced")
    for i in 0, 11, 22:
        K, M, k, bc = problem(T[i], lambda x: x)
        close(modes.values[i], bb.eigs(K, M, k, bc, sigma=sigma).values, 1e-9)
    if problem not in (lossy, stokes):
        M = pencil[1].sample(22)
        close([[M(u, v.conj()) for u in modes[22]] for v in modes[22]], np.eye(k), 1e-7)


@pytest.mark.parametrize("method", ["direct", "reduced"])
@pytest.mark.parametrize("problem", [membranes, cavities, lossy, bands, steklov, stokes, squares])
def test_a_batch_equals_a_loop(path, alone, problem, method):
    check(problem, method, None, alone)


@pytest.mark.parametrize("method", ["direct", "reduced"])
@pytest.mark.parametrize("problem", [membranes, cavities, lossy])
def test_near_a_sigma(alone, problem, method):
    check(problem, method, 60.0, alone)


@pytest.mark.parametrize("problem", [membranes, bands])
def test_on_each_backend(xp, alone, problem):
    check(problem, "reduced", None, alone)


def test_harmonic_fields_are_not_taken_for_gradients(alone):
    V, phases = bb.HCurl(MESH, 3), np.linspace(0, 2, 20)
    bloch = [bb.Periodic("left", "right", phases), bb.Periodic("bottom", "top")]
    values = bb.eigs(bb.stiffness(V), bb.mass(V), 2, bloch).values
    close(values[1:], np.column_stack([phases, 2 * pi - phases])[1:] ** 2, 2e-4)
    assert abs(values[0]).max() < 1e-9 and len(alone) <= 3


def two_pieces():
    one = bb.unit_square(3)
    mesh = bb.Mesh(
        np.vstack([one.points, one.points + 2]), np.vstack([one.triangles, one.triangles + 16])
    )
    return bb.H1(mesh, 4), np.arange(36) >= 18


@settings(max_examples=6)
@given(st.integers(1, 58), st.sampled_from([1 + 1e-5, 1.01, 1.3]), st.sampled_from([None, 19.0]))
def test_a_mode_that_dips_in_for_one_sample_is_not_missed(sample, depth, sigma):
    """It is orthogonal to all snapshots, and a glance at the samples does not show it."""
    (V, second), drift = two_pieces(), np.linspace(1, 1.01, 60)
    density = np.where(second, 0.5, 1) * drift[:, None]
    density[sample, second] = depth * drift[sample]
    K, M = bb.stiffness(V), bb.mass(V, bb.batch(density))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bbgpu.core.batch.Batch.features", lambda *_: drift[:, None])
        modes = bb.eigs(K, M, 1, WALL, method="reduced", sigma=sigma)
    close(modes.values[sample], bb.eigs(K, M[sample], 1, WALL, sigma=sigma).values, 1e-10)
    assert (modes.methods == "reduced").sum() > 40


def test_without_a_count_the_default_does_not_reduce():
    V = bb.H1(halves(8), 3)
    for loss, share in (0, 0.7), (0.01j, 0):
        M = bb.mass(V) + (np.linspace(0, 0.2, 120) + loss) * bb.mass(V, region="east")
        reduced = (bb.eigs(bb.stiffness(V), M, 2, WALL).methods == "reduced").mean()
        assert reduced > share if share else reduced == 0


def rectangle(heights, degree=4):
    V = bb.H1(jiggled(4, 0.1), degree)
    return bb.stiffness(V, ((1, 0), (0, 0))) + heights * bb.stiffness(V, ((0, 0), (0, 1))), bb.mass(
        V
    )


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)])
def test_a_mode_is_followed_out_of_the_window_with_its_sign(executor, recwarn):
    t, probe = np.linspace(0.45, 9, 30), {"probe": lambda modes: [u(0.3, 0.2) for u in modes]}
    modes = bb.eigs(*rectangle(t, 5), 3, WALL, track=True, outputs=probe, executor=executor)
    close(modes.values / pi**2, np.column_stack([1 + t, 1 + 4 * t, 4 + t]), 1e-5)
    values = modes.outputs["probe"]
    close(values, np.broadcast_to(values[0], values.shape), 1e-2)
    close([u(0.3, 0.2) for u in modes[-1]], values[-1], 1e-6)
    assert not recwarn


def test_a_mode_that_cannot_be_followed_is_said_to_be_lost():
    V, second = two_pieces()
    M = bb.mass(V, bb.batch(np.where(second, 0.7, np.array([1, 0.9, 1e-4, 1])[:, None])))
    with pytest.warns(UserWarning, match="lost mode 0 at sample 2"):
        modes = bb.eigs(bb.stiffness(V), M, 2, WALL, track=True)
    assert np.isnan(modes.values[2:, 0]).all() and modes.ok.all()
    close(modes.values[:, 1], np.full(4, 2 * pi**2 / 0.7), 1e-4)


def test_phases_and_mixtures_of_copies_are_continuous():
    for problem in bands, squares:
        K, M, _, bc = problem(0.5 + T / 10, bb.batch)
        coefficients = {"c": lambda modes: np.stack([u.coefficients for u in modes])}
        c = bb.eigs(K, M, 3, bc, track=True, outputs=coefficients).outputs["c"]
        assert abs(np.diff(c, axis=0)).max() < 0.02 * abs(c).max()


def test_a_failed_sample_leaves_the_others():
    V, values = bb.H1(MESH, 4), np.ones((9, MESH.n_triangles)) * np.arange(1, 10)[:, None]
    values[[0, 5], 3] = np.nan
    with pytest.warns(UserWarning, match="2 of 9 samples failed"):
        modes = bb.eigs(bb.stiffness(V, bb.batch(values)), bb.mass(V), 1, WALL, track=True)
    assert np.isnan(modes.values[[0, 5]]).all() and "not finite" in modes.reasons[5]
    close(modes.values[modes.ok, 0], 2 * pi**2 * np.arange(1, 10)[modes.ok], 1e-5)
    with pytest.raises(bb.SolveError, match="sample 5"):
        modes[5]
    with pytest.raises(ValueError, match="only 9 modes"):
        bb.eigs(*rectangle(np.arange(1, 99), 1), 10, WALL)


@pytest.mark.parametrize("track", [False, True])
def test_checkpoints_and_exports(tmp_path, track):
    t, path = np.linspace(0.45, 2, 20), tmp_path / "c"
    K, M = rectangle(t)
    stop = Stop(13, lambda modes: modes[1](0.3, 0.2))
    options = {"track": track, "outputs": {"probe": stop, "f": bb.load(M.test, lambda x, y: x * y)}}
    options |= {"parameters": {"t": t}}
    assert interrupted(bb.eigs, K, M, 2, WALL, checkpoint=path, **options).ok.sum() == 12
    resumed = bb.eigs(K, M, 2, WALL, checkpoint=path, **options)
    assert stop.calls == 13 + 2 + 8
    fresh = bb.eigs(K, M, 2, WALL, **options)
    close(resumed.values, fresh.values)
    assert list(fresh.outputs) == ["probe", "f"]
    for name in fresh.outputs:
        close(resumed.outputs[name], fresh.outputs[name], 1e-7)
    data = bb.load_sweep(path).to_xarray()
    assert data["values"].dims == data["f"].dims == ("sample", "mode") and data["t"][3] == t[3]
    refused(path, lambda: bb.eigs(K, 1.001 * M, 2, WALL, checkpoint=path, **options))
    refused(path, lambda: bb.eigs(K, M, 2, WALL, sigma=30, checkpoint=path, **options))


def test_fields_beyond_the_budget_are_made_again_as_they_were(monkeypatch):
    monkeypatch.setattr(study, "KEPT_BYTES", 0)
    alone, solve = [], Eigenproblem.solve_sample
    monkeypatch.setattr(
        Eigenproblem, "solve_sample", lambda x, i, *more: alone.append(i) or solve(x, i, *more)
    )
    coefficients = {"c": lambda modes: np.stack([u.coefficients for u in modes])}
    for problem in squares, bands, lossy:
        modes = pickle.loads(pickle.dumps(bb.eigs(*problem(T[:9], bb.batch), outputs=coefficients)))
        alone.clear()
        close(np.stack([u.coefficients for u in modes[7]]), modes.outputs["c"][7], 1e-6)
        assert alone == [7]


# Waveguides


def box(width, n=6):
    return bb.rectangle(np.linspace(0, width, n + 1), np.linspace(0, 1, n // 2 + 2))


def box_indices(widths, wavelength=0.7):
    """TE10 and TE01, filled with a permittivity of 2."""
    return np.sqrt(2 - (wavelength / 2) ** 2 * np.column_stack([widths**-2.0, 1 + 0 * widths]))


@pytest.mark.parametrize("kind", ["batch", "list", "unrelated"])
def test_tracking_across_shapes(kind):
    widths = np.linspace(1.3, 0.8, 9)
    meshes = [box(w, 4 + i % 3 * (kind == "unrelated")) for i, w in enumerate(widths)]
    if kind == "batch":
        meshes = meshes[0].moved(bb.batch([mesh.points for mesh in meshes]))
    centre = {"E": lambda modes: [mode.E(0.4, 0.5)[:2].real for mode in modes]}
    modes = bb.waveguide_modes(meshes, 2, 0.7, 2, degree=3, track=True, outputs=centre)
    close(modes.n_eff, box_indices(widths), 1e-6)
    close(modes.n_group, 2 / box_indices(widths), 1e-5)
    close(modes.te_fraction, np.tile([0.0, 1.0], (9, 1)), 1e-5)
    along = modes.outputs["E"][:, [0, 1], [1, 0]]
    assert (along * along[0] > 0).all()


def strip(width):
    lines = np.array([-1.2, -0.6, -width / 2, 0, width / 2, 0.6, 1.2])
    mesh = bb.rectangle(lines, [-1, -0.4, -0.11, 0.11, 0.4, 1])
    core = (abs(mesh.points[mesh.triangles].mean(axis=1)) < [width / 2, 0.11]).all(axis=1)
    return mesh.named(regions={"core": core, "oxide": ~core})


@pytest.mark.parametrize("options", [{}, {"n_guess": 2.0}, {"pml": 0.4, "n_guess": 2.3}])
def test_guide_sweeps_equal_loops(path, alone, options):
    """A third guided mode passes the second on the way."""
    n = 13 if "pml" in options else 40
    widths, core = np.linspace(0.45, 0.8, n), np.linspace(12, 12.2, n)
    meshes, media = [strip(w) for w in widths], {"core": bb.batch(core), "oxide": 2.1}
    modes = bb.waveguide_modes(meshes, media, 1.55, 2, **options)
    assert len(alone) <= 4 and not ("pml" in options and "reduced" in modes.methods)
    for i in range(0, n, 6):
        single = bb.waveguide_modes(meshes[i], {"core": core[i], "oxide": 2.1}, 1.55, 2, **options)
        close(modes.n_eff[i], single.n_eff, 1e-9)
    close(modes[i].n_group, single.n_group, 1e-6)


def test_a_mode_past_cutoff_is_lost_and_a_bad_shape_fails_alone():
    wavelengths = np.array([1.0, 2.0, 2.7, 3.0, 3.2])
    with pytest.warns(UserWarning, match="lost mode 1 at sample 3"):
        modes = bb.waveguide_modes(box(2), 2, wavelengths, 3, degree=3, track=True)
    close(modes.n_eff[:, 0], np.sqrt(2 - (wavelengths / 4) ** 2), 1e-6)
    assert np.isnan(modes.n_eff[3:, 1:]).all()
    points = np.stack([box(w).points * [np.sign(w - 1), 1] for w in (2, 1, 1.5)])
    with pytest.warns(UserWarning, match="1 of 3 samples failed"):
        modes = bb.waveguide_modes(box(2).moved(bb.batch(points)), 2, 0.7)
    assert np.isnan(modes.n_group[1, 0]) and modes.ok.tolist() == [True, False, True]


@pytest.mark.parametrize("meshes", [strip(0.5), [strip(0.5), strip(0.5).refined(), strip(0.6)]])
def test_guides_checkpoint_export_and_pickle(tmp_path, meshes):
    slope, path, wavelengths = [0.5], tmp_path / "c", np.array([1.5, 1.55, 1.6])
    media = {"core": lambda w: 12 - slope[0] * (w - 1.55), "oxide": 2.1}

    def run():
        return bb.waveguide_modes(meshes, media, wavelengths, 2, degree=1, checkpoint=path)

    expected, modes = run().n_group, run()
    slope[0] = 3.0
    for same in modes, pickle.loads(pickle.dumps(modes)):
        close(same.n_group, expected, 1e-7)
    assert pickle.loads(pickle.dumps(modes[1, 0])).n_group == pytest.approx(expected[1, 0])
    modes.save(tmp_path / "saved")
    data = bb.load_sweep(tmp_path / "saved").to_xarray()
    close(data["n_group"].values, expected, 1e-7)
    assert data["n_eff"].dims == ("sample", "mode") and data["wavelength"][2] == 1.6
    refused(path, run)
