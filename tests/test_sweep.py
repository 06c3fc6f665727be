import csv
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.spaces import Constraints
from bbgpu.sweeps import executors
from bbgpu.sweeps.sources import Single
from helpers import DATA, ROOT, close, halves, jiggled, shared

WALL = bb.Dirichlet()


def cavity(n=5, samples=40, permittivity=1 + 0.01j):
    V = bb.HCurl(halves(n), 3)
    f = bb.load(V, lambda x, y: (y * y, x))
    return bb.stiffness(V) - np.linspace(2, 9, samples) ** 2 * bb.mass(V, permittivity), f, WALL


def one_by_one(a, f, bc, samples):
    return [bb.solve(a[i], f[i] if f.batch else f, bc) for i in samples]


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
@pytest.mark.parametrize(
    "permittivity",
    [1.0, 1 + 0.01j, {"west": 1, "east": 4 + 1j}],
    ids=["lossless", "lossy", "regions"],
)
def test_a_sweep_equals_a_loop(xp, method, permittivity):
    a, f, bc = cavity(2 if method == "dense" else 4, 30, permittivity)
    result = bb.sweep(a, f, bc, outputs={"f": f, "norm": lambda u: u.norm()}, method=method)
    assert len(result) == 30 and result.ok.all() and set(result.methods) == {method}
    solutions = one_by_one(a, f, bc, [0, 13, 29])
    close(result.outputs["f"][[0, 13, 29]], [f(u) for u in solutions], 1e-8)
    close(result.outputs["norm"][[0, 13, 29]], [u.norm() for u in solutions], 1e-6)
    close(result[-1].coefficients, solutions[2].coefficients, 1e-6)
    assert np.iscomplexobj(result.outputs["f"]) == (permittivity != 1.0)


def test_reduced_residuals_are_the_true_ones():
    a, f, bc = cavity(8, 200)
    result, Z = bb.sweep(a, f, bc, rtol=1e-5), f.space.null_space(bc)
    assert set(result.methods) == {"reduced"} and result.residuals.max() <= 1e-5
    for i in np.argsort(result.residuals)[-3:]:
        true = np.linalg.norm(Z.T @ (f - a[i](result[i])).broken()) / np.linalg.norm(
            Z.T @ f.broken()
        )
        assert result.residuals[i] == pytest.approx(true, rel=1e-4, abs=0)


@pytest.mark.parametrize("smoothness", [0, 1])
def test_many_parameters_loads_and_data(xp, smoothness):
    V = bb.H1(halves(4), 5, smoothness=smoothness)
    p = np.random.default_rng(0).uniform(1, 4, (4, 30))
    a = (
        p[0] * bb.stiffness(V, region="west")
        + bb.stiffness(V, region="east")
        + p[1] * bb.form(bb.grad(V), V, (1, 0))
    )
    f = p[2] * bb.load(V, 1) + p[3] * bb.load(V, lambda x, y: 1j * x)
    bc = [bb.Dirichlet(lambda x, y: y, "left"), bb.Dirichlet(2, "right")]
    result = bb.sweep(a, f, bc, outputs={"f": f}, method="reduced")
    assert set(result.methods) == {"reduced"}
    close(
        result.outputs["f"][:3],
        [f[i](u) for i, u in enumerate(one_by_one(a, f, bc, range(3)))],
        1e-8,
    )


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
def test_mixed_bloch_and_bordered_families(method):
    mesh, c = jiggled(5), np.linspace(1, 3, 25)
    S, Q = bb.HDiv(mesh, 1), bb.L2(mesh, 0)
    Q = Q.constrained(bb.load(Q, 1), 2)
    b, g = bb.form(bb.div(S), Q), bb.load(Q, lambda x, y: x - 0.5)
    bc = [[bb.Periodic("left", "right"), bb.Dirichlet(on=["top", "bottom"])], None]
    result = bb.sweep(
        [[c * bb.mass(S), b.T], [b, None]], [None, g], bc, outputs={"g": [None, g]}, method=method
    )
    assert result.outputs["g"][-1] == pytest.approx(
        g(bb.solve([[3 * bb.mass(S), b.T], [b, None]], [None, g], bc)[1])
    )
    a, f, bloch = (
        bb.stiffness(S) - c * bb.mass(S),
        bb.load(S, (1, 1j)),
        bb.Periodic("left", "right", 0.6),
    )
    result = bb.sweep(a, f, bloch, outputs={"f": f}, method=method)
    assert result.outputs["f"][3] == pytest.approx(f(bb.solve(a[3], f, bloch)))


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
def test_a_singular_sample_is_marked_and_the_rest_go_on(method):
    V = bb.H1(jiggled(4), 3)
    K, M, f = bb.stiffness(V), bb.mass(V), bb.load(V, lambda x, y: x - 0.5)
    shifts = np.linspace(0, 30, 31)
    shifts[10] = bb.eigs(K, M, 2).values[1]
    with pytest.warns(UserWarning, match="2 of 31 samples failed"):
        result = bb.sweep(K - shifts * M, f, outputs={"f": f}, method=method)
    assert (
        np.flatnonzero(~result.ok).tolist()
        == np.flatnonzero(np.isnan(result.outputs["f"])).tolist()
        == [0, 10]
    )
    assert "singular" in result.reasons[10]
    with pytest.raises(bb.SolveError, match="sample 0"):
        result[0]
    with pytest.raises(bb.SolveError, match="no sample"):
        bb.sweep((1 + shifts) * K, f, method=method)


def test_against_ngsolve_on_a_gmsh_file():
    ng = pytest.importorskip("ngsolve")
    from bench.rivals import ngsolve_mesh

    mesh = bb.read_mesh(shared("meshes/skfem_oriented_squares.msh"))
    V, k = bb.HCurl(mesh, 3), np.linspace(2, 12, 100)
    f = bb.load(V, lambda x, y: (y * y, x * y))
    M = bb.mass(V, {"background": 1.0, "poly_box": 4 + 0.1j})
    theirs = ngsolve_mesh(mesh)
    W, weight = (
        ng.HCurl(theirs, order=3, dirichlet="wall", complex=True),
        ng.GridFunction(ng.L2(theirs, complex=True)),
    )
    weight.vec.FV().NumPy()[:] = np.where(
        np.isin(np.arange(266), mesh.regions["poly_box"]), 4 + 0.1j, 1
    )
    (u, v), expected = W.TnT(), []
    load = ng.LinearForm(ng.CF((ng.y**2, ng.x * ng.y)) * v * ng.dx(bonus_intorder=2)).Assemble()
    for value in k[::11]:
        a = ng.BilinearForm(
            (ng.curl(u) * ng.curl(v) - value**2 * weight * u * v) * ng.dx
        ).Assemble()
        solution = (a.mat.Inverse(W.FreeDofs(), inverse="umfpack") * load.vec).Evaluate()
        expected.append(load.vec.FV().NumPy() @ solution.FV().NumPy())
    for method in "direct", "reduced":
        found = bb.sweep(
            bb.stiffness(V) - k**2 * M, f, WALL, outputs={"f": f}, method=method
        ).outputs["f"]
        assert found[::11] == pytest.approx(expected, rel=1e-8, abs=0)


SQUARE = bb.unit_square(4)


def stretched(width):
    V = bb.H1(SQUARE.moved(SQUARE.points * [width, 1]), 2)
    return (
        bb.stiffness(V),
        bb.load(V, 2),
        bb.Dirichlet(on=["left", "right"]),
        {"mean": bb.load(V, 1 / width)},
    )


def test_a_geometry_sweep_shares_its_structure(xp):
    widths = np.linspace(1, 2, 5)
    result = bb.sweep(stretched, widths, outputs={"middle": lambda u: u(0.5, 0.5)})
    close(result.outputs["mean"], widths**2 / 6)
    close(result.outputs["middle"], (widths - 0.5) / 2)
    first, last = (
        Constraints(u.space, bb.Dirichlet()).null_space() for u in (result[0], result[4])
    )
    assert first is last


def test_files(tmp_path):
    a, f, bc = cavity(2, 5)
    labels = {"k": np.arange(5.0), "note": ["=1+1", "-x", "é,\n", "@a", "b"]}
    result = bb.sweep(a, f, bc, outputs={"=cmd()": f, "ok": f}, parameters=labels)
    result.save(tmp_path / "r")
    loaded = bb.load_sweep(tmp_path / "r")
    assert loaded.to_xarray().identical(result.to_xarray()) and loaded.to_xarray()["k"][2] == 2
    loaded.to_csv(tmp_path / "r.csv")
    with open(tmp_path / "r.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["note"] for row in rows] == ["'=1+1", "'-x", "é,\n", "'@a", "b"]
    close([float(row["'=cmd().real"]) for row in rows], result.outputs["ok"].real, 0)
    assert sorted(os.listdir(tmp_path)) == ["r", "r.csv"]
    np.savez(tmp_path / "pickle.npz", header=np.array([{}], object))
    with pytest.raises(ValueError, match="not a readable bbgpu sweep"):
        bb.load_sweep(tmp_path / "pickle.npz")


def stored_problem():
    """Never change this: data/sweep_v*.npz are its checkpoints, with two samples to do."""
    V = bb.H1(bb.unit_square(2), 2)
    return np.arange(1.0, 6) * bb.mass(V), bb.load(V, 1), None


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_format_opens_and_resumes(tmp_path, version):
    (tmp_path / "c").write_bytes((DATA / f"sweep_v{version}.npz").read_bytes())
    stored = bb.load_sweep(tmp_path / "c")
    assert stored.ok.tolist() == [True] * 3 + [False] * 2 and stored.parameters["c"].tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]
    a, f, bc = stored_problem()
    resumed = bb.sweep(a, f, bc, outputs={"f": f}, checkpoint=tmp_path / "c")
    close(resumed.outputs["f"], 1 / np.arange(1, 6))
    assert resumed.methods.tolist() == ["direct"] * 3 + ["dense"] * 2


def test_a_checkpoint_of_another_problem_is_left_alone(tmp_path):
    path, (a, f, bc) = tmp_path / "c.npz", cavity(2, 5)
    bb.sweep(a, f, bc, outputs={"f": f}, checkpoint=path)
    before = path.read_bytes()
    other = cavity(2, 5, {"west": 1 + 0.01j, "east": 1.000001 + 0.01j})
    for problem, outputs in [
        (other, {"f": other[1]}),
        ((a, 2 * f, bc), {"f": f}),
        ((a, f, None), {"f": f}),
        ((a, f, bc), {"g": f}),
        ((a[::-1], f, bc), {"f": f}),
    ]:
        with pytest.raises(ValueError, match="another problem"):
            bb.sweep(*problem, outputs=outputs, checkpoint=path)
    assert path.read_bytes() == before
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a readable"):
        bb.sweep(a, f, bc, checkpoint=path)
    assert path.read_text() == "my thesis"


LONG_RUN = """
import sys, time, bbgpu as bb, test_sweep
a, f, bc = test_sweep.cavity(3, 20)
slow = lambda u: time.sleep(0.3) or f(u)
bb.sweep(a, f, bc, outputs={"f": slow}, method="direct", checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_sweep_resumes(tmp_path, monkeypatch, how):
    path = tmp_path / "c.npz"
    reset = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", reset + LONG_RUN, path],
        cwd=ROOT / "tests",
        stderr=subprocess.DEVNULL,
    ) as run:
        while run.poll() is None and not (path.exists() and bb.load_sweep(path).ok.sum() >= 3):
            time.sleep(0.02)
        run.send_signal(how)
    left = np.flatnonzero(~bb.load_sweep(path).ok).tolist()
    assert 0 < len(left) <= 17
    a, f, bc = cavity(3, 20)
    expected, seen = bb.sweep(a, f, bc, outputs={"f": f}, method="direct"), []
    watched = {"f": lambda u: seen.append(f(u)) or f(u)}
    resumed = bb.sweep(a, f, bc, outputs=watched, method="direct", checkpoint=path)
    close(np.array(seen), expected.outputs["f"][left])
    close(resumed.outputs["f"], expected.outputs["f"])


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_executors_get_the_problem_once(kind):
    a, f, bc = cavity(4, 32)
    expected, sent = bb.sweep(a, f, bc, outputs={"f": f}).outputs["f"], []
    pool = (
        ThreadPoolExecutor(2)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    )
    with pool:
        list(pool.map(time.sleep, [0.5] * 4))  # both workers are up
        submit = pool.submit
        pool.submit = lambda run, key, job, samples: (
            sent.append(job is not None) or submit(run, key, job, samples)
        )
        direct = bb.sweep(a, f, bc, outputs={"f": f}, method="direct", executor=pool)
        assert len(sent) >= 16 and sum(sent) <= len(sent) / 2
        reduced = bb.sweep(a, f, bc, outputs={"f": f}, executor=pool)
        close(
            bb.sweep(stretched, [1, 2, 3], executor=pool).outputs["mean"], np.array([1, 4, 9]) / 6
        )
    for result in direct, reduced:
        close(result.outputs["f"], expected, 1e-8)
    assert f(reduced[3]) == pytest.approx(expected[3])
    assert executors._run("unknown", None, np.arange(2)) is None


@pytest.mark.parametrize("n_workers", [1, 2])
def test_dask_survives_the_loss_of_a_worker(tmp_path, n_workers):
    distributed = pytest.importorskip("distributed")
    a, f, bc = cavity(3, 24)
    marker = str(tmp_path / "killed")

    def fatal_once(u):
        try:
            os.mkdir(marker)
        except FileExistsError:
            return u.norm()
        os.kill(os.getpid(), signal.SIGKILL)

    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",  # with None, Dask still opens its default port
        "threads_per_worker": 1,
        "local_directory": tmp_path,
    }
    with (
        distributed.LocalCluster(n_workers=n_workers, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = bb.sweep(
            a, f, bc, outputs={"f": f, "norm": fatal_once}, method="direct", executor=client
        )
    assert os.path.exists(marker) and result.ok.all()
    close(result.outputs["f"], bb.sweep(a, f, bc, outputs={"f": f}, method="direct").outputs["f"])


def test_a_progress_bar_on_terminals_only(monkeypatch, capsys):
    def slow(u):
        time.sleep(0.3)
        return 0

    bb.sweep(*cavity(2, 5), outputs={"slow": slow}, method="direct")
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    bb.sweep(*cavity(2, 5), outputs={"slow": slow}, method="direct")
    assert "/5" in capsys.readouterr().err
