"""Pools and clusters, and samples that fail."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.sweeps import executors
from helpers import close
from sweep_helpers import cavity, stretched


@contextmanager
def dask_client(folder, n_workers):
    distributed = pytest.importorskip("distributed")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",  # with None, Dask still opens its default port
        "threads_per_worker": 1,
        "local_directory": folder,
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with (
        distributed.LocalCluster(n_workers=n_workers, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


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
        assert len(sent) >= 6 and sum(sent) <= len(sent) / 2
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
    a, f, bc = cavity(3, 24)
    marker = str(tmp_path / "killed")

    def fatal_once(u):
        try:
            os.mkdir(marker)
        except FileExistsError:
            return u.norm()
        os.kill(os.getpid(), signal.SIGKILL)

    with dask_client(tmp_path, n_workers) as client:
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


def deadly(width):
    if width == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return stretched(width)


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_sample_that_always_kills_its_worker_fails_alone(tmp_path, kind):
    spawn, widths = multiprocessing.get_context("spawn"), np.arange(1, 7)
    pool = dask_client(tmp_path, 2) if kind == "dask" else ProcessPoolExecutor(2, spawn)
    with pool as executor, pytest.warns(UserWarning, match="sample 2: .*killed its worker"):
        result = bb.sweep(deadly, widths, executor=executor)
    assert result.ok.tolist() == [True, True, False, True, True, True]
    close(result.outputs["mean"][result.ok], widths[result.ok] ** 2 / 6)


def test_a_cluster_that_starts_empty_and_grows_is_used_fully(tmp_path):
    def worker(u):
        (tmp_path / f"pid{os.getpid()}").touch()
        time.sleep(0.02 if len(list(tmp_path.glob("pid*"))) > 1 else 0.5)
        return os.getpid()

    with dask_client(tmp_path, 0) as client:
        for delay, n_workers in (0.3, 1), (1.5, 2):
            threading.Timer(delay, client.cluster.scale, [n_workers]).start()
        result = bb.sweep(*cavity(2, 60), outputs={"worker": worker}, executor=client)
    assert result.ok.all() and len(set(result.outputs["worker"])) == 2


class Awkward(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def troubled(width):
    if width == 4:
        raise Awkward("this", "that")
    return stretched(width)


@pytest.mark.parametrize("kind", [None, "threads", "processes"])
def test_whatever_a_sample_raises_fails_that_sample(kind):
    pools = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}
    pool = kind and pools[kind](2, *[multiprocessing.get_context("spawn")] * (kind != "threads"))
    with pytest.warns(UserWarning, match="3 of 6 samples failed"):
        result = bb.sweep(
            troubled, [0, 1, 2, 0.5, 4, 5], outputs={"probe": lambda u: u(0.75, 0.5)}, executor=pool
        )
    assert result.ok.tolist() == [False, True, True, False, False, True]
    assert "degenerate" in result.reasons[0] and "outside" in result.reasons[3]
    assert result.reasons[4] == "Awkward: this and that"
    close(result.outputs["probe"][result.ok], 0.75 * (np.array([1, 2, 5]) - 0.75))
    if pool:
        pool.shutdown()


@pytest.mark.parametrize(
    ("error", "most"), [(NameError("typo"), 3), (ValueError("bad"), 8), (KeyError, 16)]
)
def test_an_error_of_all_samples_is_raised_at_once(error, most):
    calls = []

    def build(value):
        calls.append(value)
        raise error if isinstance(error, Exception) else error(value)

    with pytest.raises(error if isinstance(error, type) else type(error)):
        bb.sweep(build, range(1000))
    assert len(calls) == most
    with pytest.raises(ValueError, match="outside"):
        bb.sweep(*cavity(2, 50), outputs={"probe": lambda u: u(5.0, 5.0)})


def test_a_long_run_of_failures_at_the_start_is_not_all_of_them():
    with pytest.warns(UserWarning, match="30 of 40"):
        result = bb.sweep(lambda i: stretched(int(30 <= i + 10 < 40)), range(40))
    assert np.flatnonzero(result.ok).tolist() == list(range(20, 30))


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, function, *arguments):
        self.sent += len(pickle.dumps(arguments))
        return super().submit(function, *arguments)


@pytest.mark.parametrize("file", ["there", "removed", "replaced"])
def test_a_mapped_batch_goes_by_its_file(tmp_path, monkeypatch, file):
    monkeypatch.setattr("bbgpu.sweeps.shipping.SMALLEST_BY_FILE", 1000)
    V = bb.H1(bb.unit_square(4), 2)
    f, levels, path = bb.load(V, 1), np.linspace(1, 2, 1000), tmp_path / "kappa.npy"
    np.save(path, np.outer(levels, np.ones(32)))
    kappa = np.load(path, mmap_mode="r")[:2:-1]
    if file != "there":
        path.unlink()
    if file == "replaced":
        np.save(path, np.ones((1000, 32)))
    a, ends = bb.stiffness(V, bb.batch(kappa)), bb.Dirichlet(on=["left", "right"])
    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        result = bb.sweep(a, f, ends, outputs={"mean": f}, executor=pool)
    assert np.allclose(result.outputs["mean"], 1 / (12 * levels[:2:-1]), rtol=1e-7)
    assert (pool.sent < kappa.nbytes / 2) == (file == "there")
    assert any("sent whole" in cause for cause in result.fallbacks) == (file != "there")
