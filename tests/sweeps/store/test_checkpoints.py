"""Files and checkpoints: a resumed run gives what a fresh one would, or is refused."""

import csv
import functools
import gc
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import types

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.sweeps.store import checkpoint, columns
from helpers import DATA, ROOT, close, halves
from sweep_helpers import Stop, cavity, interrupted, refused, slowly, stretched

V = bb.H1(halves(2), 2)
M, ONE = bb.mass(V), bb.load(V, 1)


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
import sys, bbgpu as bb, sweep_helpers as t
bb.sweep(*t.cavity(3, 20), outputs={"f": t.slowly}, method="direct", checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_sweep_resumes(tmp_path, monkeypatch, how):
    path = tmp_path / "c.npz"
    reset = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command, environment = [sys.executable, "-c", reset + LONG_RUN, path], {"PAUSE": "0.3"}
    with subprocess.Popen(
        command, cwd=ROOT / "tests", env=os.environ | environment, stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (path.exists() and bb.load_sweep(path).ok.sum() >= 5):
            time.sleep(0.02)
        run.send_signal(how)
    left, calls = np.count_nonzero(~bb.load_sweep(path).ok), []
    assert 0 < left <= 15
    expected = bb.sweep(*cavity(3, 20), outputs={"f": slowly}, method="direct")
    monkeypatch.setattr(time, "sleep", calls.append)
    resumed = bb.sweep(*cavity(3, 20), outputs={"f": slowly}, method="direct", checkpoint=path)
    assert len(calls) == left + 2  # two finished ones are checked
    close(resumed.outputs["f"], expected.outputs["f"])


@pytest.mark.parametrize("method", ["direct", "reduced", "dense"])
def test_ctrl_c_keeps_what_was_finished_and_a_counter_is_no_change(tmp_path, method):
    a, f, bc = cavity(2, 40)
    options = {
        "outputs": {"f": (stop := Stop(31, f))},
        "checkpoint": tmp_path / "c",
        "method": method,
    }
    assert interrupted(bb.sweep, a, f, bc, **options).ok.sum() == 30
    resumed = bb.sweep(a, f, bc, **options)
    assert stop.calls == 31 + 2 + 10
    close(resumed.outputs["f"], bb.sweep(a, f, bc, outputs={"f": f}).outputs["f"], 1e-7)


SCALE = np.ones(9)
SETTINGS = types.SimpleNamespace(factors=np.ones(9))


class Builder:
    def __init__(self):
        self.table = np.ones(9)

    def __call__(self, i):
        return self.table[i] * M, ONE


def _changes():
    """Pairs of a function and a change to it that only a sample in the middle feels."""
    table, options, builder, given = np.ones(9), {"deep": {"t": [1.0] * 9}}, Builder(), np.ones(9)

    def helper(i):
        return table[i]

    def code(i):
        return (1.0 if i == 4 else 1.0) * M, ONE  # noqa: RUF034

    def other_code():
        code.__code__ = (lambda i: ((1.001 if i == 4 else 1.0) * M, ONE)).__code__

    def nudge(values):
        return lambda: values.__setitem__(4, values[4] * (1 + 1e-9))

    return {
        "closure": (lambda i: (table[i] * M, ONE), nudge(table)),
        "helper": (lambda i: (helper(i) * M, ONE), nudge(table)),
        "dict": (lambda i: (options["deep"]["t"][i] * M, ONE), nudge(options["deep"]["t"])),
        "global": (lambda i: (SCALE[i] * M, ONE), nudge(SCALE)),
        "namespace": (lambda i: (SETTINGS.factors[i] * M, ONE), nudge(SETTINGS.factors)),
        "object": (builder, nudge(builder.table)),
        "partial": (functools.partial(lambda t, i: (t[i] * M, ONE), given), nudge(given)),
        "default": (lambda i, t=given: (M, t[i] * ONE), nudge(given)),
        "code": (code, other_code),
    }


@pytest.mark.filterwarnings("ignore:.*has changed since")
@pytest.mark.parametrize("kind", _changes())
def test_a_change_that_one_sample_feels_is_refused(tmp_path, kind):
    (build, change), path = _changes()[kind], tmp_path / "c"
    run = functools.partial(bb.sweep, build, range(9), outputs={"f": ONE}, checkpoint=path)
    close(run().outputs["f"], run().outputs["f"], 0)
    change()
    refused(path, run)


def test_an_output_function_that_changed_is_evaluated_again(tmp_path):
    def run(limit):
        clipped = {"f": lambda u: min(ONE(u), limit)}
        return bb.sweep([3, 1, 2, 4] * M, ONE, outputs=clipped, checkpoint=tmp_path / "c")

    run(5)
    with pytest.warns(UserWarning, match="f.limit has changed"):
        close(run(2).outputs["f"], 1 / np.array([3, 1, 2, 4]))
    with pytest.warns(UserWarning, match="f.limit has changed"):
        refused(tmp_path / "c", lambda: run(0.9))


def test_what_a_function_reads_from_a_file_is_checked_on_two_samples(tmp_path):
    (source := tmp_path / "factor").write_text("1")

    def build(c):
        return c * float(source.read_text()) * M, ONE

    run = functools.partial(bb.sweep, build, [1, 2, 3], checkpoint=tmp_path / "c")
    run()
    source.write_text("1.5")
    refused(tmp_path / "c", run)


@pytest.mark.parametrize(
    "problem",
    [
        lambda x: (bb.mass(V, {"west": 1e12, "east": 1e-12 * x}) * np.ones(3), ONE),
        lambda x: (np.array([1e-15 * x, 1, 1e15]) * M, ONE),
        lambda x: (np.array([1, 2, 3 + 1e-20j * x]) * M, ONE),
        lambda x: ([1, 2] * M, bb.load(V, {"west": 1e9, "east": 1e-9 * x})),
        lambda x: ([1, 2] * M, ONE, [bb.Dirichlet(1e9, "left"), bb.Dirichlet(1e-9 * x, "right")]),
        lambda x: (M, ONE, bb.Dirichlet(bb.batch([1e9, 1e-9 * x]))),
        lambda x: (M, ONE, bb.Periodic("left", "right", [1, 1e-9 * x])),
        lambda x: (bb.mass(V, bb.batch(np.geomspace(1e-9 * x, 1e9, 16).reshape(2, 8))), ONE),
    ],
)
def test_a_small_entry_counts_beside_large_ones(tmp_path, problem):
    for _ in range(2):
        bb.sweep(*problem(1.0), checkpoint=tmp_path / "c")
    refused(tmp_path / "c", lambda: bb.sweep(*problem(1.001), checkpoint=tmp_path / "c"))


def test_equal_objects_resume_and_noise_is_no_difference(tmp_path, recwarn):
    def run():
        mesh, lock, calls = bb.unit_square(6), threading.Lock(), []

        def build(design):
            with lock:
                calls.append(design)
            W = bb.H1(mesh.moved(mesh.points * [1, design.height]), 2)
            return (
                bb.stiffness(W),
                bb.load(W, lambda x, y: x - 0.5),
                bb.Dirichlet(on=["left", "right"]),
            )

        designs = [types.SimpleNamespace(height=1 + i / 9) for i in range(9)]
        bb.sweep(
            build, designs, outputs={"zero": lambda u: u.integral()}, checkpoint=tmp_path / "c"
        )
        return len(calls)

    assert run() == 9 and run() <= 4 and not recwarn


def test_version_1_resumes_only_under_its_own_parameters(tmp_path):
    (path := tmp_path / "c").write_bytes((DATA / "sweep_v1.npz").read_bytes())
    a, f, bc = stored_problem()
    run = functools.partial(bb.sweep, a, f, bc, outputs={"f": f}, checkpoint=path)
    refused(path, lambda: run(parameters={"c": [1.5, 2, 3, 4, 5]}))
    assert run(parameters={"c": [1, 2, 3, 4, 5]}).ok.all()


def test_a_failed_write_warns_and_the_run_goes_on(tmp_path, monkeypatch):
    write, calls = checkpoint.write_table, []

    def full_for_a_while(*arguments, **options):
        calls.append(0)
        if 1 < len(calls) < 4:
            raise OSError("no space left")
        write(*arguments, **options)

    monkeypatch.setattr(checkpoint, "write_table", full_for_a_while)
    outputs = {"f": lambda u: time.sleep(0.02) or ONE(u)}
    with pytest.warns(UserWarning, match="no space left.*goes on") as caught:
        bb.sweep(np.arange(1, 9) * M, ONE, outputs=outputs, checkpoint=tmp_path / "c")
    assert len(caught) == 1 and bb.load_sweep(tmp_path / "c").ok.all()
    with pytest.raises(FileNotFoundError, match="folder"):
        bb.sweep([1, 2] * M, ONE, checkpoint=tmp_path / "nowhere" / "c")


def test_array_outputs_on_a_grid(tmp_path):
    def build(width, source):
        a, f, bc, _ = stretched(width)
        return a, source * f, bc

    x = np.linspace(0, 1, 5)
    outputs = {
        "line": lambda u: u(x, 0.5),
        "image": lambda u: u(x, x[:3, None]),
        "one": lambda u: u(x[1:2], 0),
    }
    result = bb.sweep(build, {"width": [1, 2, 3], "source": [1, 1j]}, outputs=outputs)
    result.save(tmp_path / "r")
    data = bb.load_sweep(tmp_path / "r").to_xarray()
    assert data.identical(result.to_xarray()) and result.outputs["one"].shape == (6,)
    assert data["image"].dims[:2] == ("width", "source") and data["image"].shape == (3, 2, 3, 5)
    close(data["line"].sel(width=2, source=1j).values, 1j * x * (2 - x))
    result.to_csv(tmp_path / "r.csv")
    with open(tmp_path / "r.csv", newline="") as file:
        assert float(list(csv.DictReader(file))[3]["image[2,4].imag"]) == pytest.approx(1)
    axes = {"a": [1, 2], "b": [1, 10, 100]}
    flat = bb.sweep(np.outer(*axes.values()).ravel() * M, ONE, outputs={"f": ONE}, parameters=axes)
    assert flat.to_xarray()["f"].sel(a=2, b=10) == pytest.approx(0.05)


@pytest.mark.parametrize("turns_complex", [False, True])
def test_large_outputs_stream_to_disk(tmp_path, monkeypatch, turns_complex):
    monkeypatch.setattr(columns, "BLOCK", 1 << 18)
    weights, row = np.arange(1.0, 401), np.linspace(1, 2, 10_000)  # 32 MB
    stop = Stop(301, lambda u: row * ONE(u) * (1j if turns_complex and ONE(u) < 0.01 else 1))
    options = {"outputs": {"row": stop}, "checkpoint": tmp_path / "c", "method": "direct"}
    part = interrupted(bb.sweep, weights * M, ONE, **options)
    assert np.isnan(part.outputs["row"][300:]).all() and len(os.listdir(tmp_path)) == 2
    bb.sweep(M, ONE).to_xarray()  # so that the memory of importing xarray is not counted
    tracemalloc.start()
    result = bb.sweep(weights * M, ONE, **options)
    loaded = bb.load_sweep(tmp_path / "c").to_xarray()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 and os.listdir(tmp_path) == ["c"] and stop.calls == 403
    for found in result.outputs["row"], loaded["row"].values, np.load(tmp_path / "c")["output_0"]:
        close(abs(found), row / weights[:, None])


def test_an_output_of_another_shape_fails_its_sample():
    with pytest.warns(UserWarning, match=r"sample 2: .*shape \(3,\), but \(2,\)"):
        result = bb.sweep(
            [1, 1, 0.5, 1] * M, ONE, outputs={"o": lambda u: np.ones(1 + round(ONE(u)))}
        )
    assert result.ok.tolist() == [True, True, False, True]
    with pytest.raises(TypeError, match="its coefficients"):
        bb.sweep([1, 2] * M, ONE, outputs={"o": lambda u: u})


def test_results_do_not_follow_later_changes(monkeypatch):
    values, factor, points = np.full((3, 8), 2.0), [1.0], np.stack([V.mesh.points] * 3)
    W = bb.H1(V.mesh.moved(bb.batch(points)), 2)
    mean = {"mean": lambda u: u.integral()}
    results = [
        bb.sweep(bb.mass(V, bb.batch(values)), ONE, outputs=mean),
        bb.sweep(2 * bb.mass(W), bb.load(W, lambda x, y: factor[0] + 0 * x), outputs=mean),
        bb.sweep(
            bb.stiffness(W), 0, bb.Dirichlet(lambda x, y: factor[0] / 2 + 0 * x), outputs=mean
        ),
        bb.sweep(lambda i: (values[i, 0] * M, factor[0] * ONE), range(3), outputs=mean),
    ]
    values *= 3
    points *= 2
    factor[0] = 7.0
    first, *others = pickle.loads(pickle.dumps(results))
    for result in [*results, first]:
        close([result[1].integral(), result.outputs["mean"][1]], [0.5, 0.5])
    for result in others:  # a pickle holds no solutions, and these functions now give others
        with pytest.raises(bb.SolveError, match="changed since the sweep"):
            result[1]


def test_what_cannot_be_copied_is_watched(tmp_path, monkeypatch):
    monkeypatch.setattr("bbgpu.sweeps.study.KEPT_BYTES", 0)
    stored = np.lib.format.open_memmap(tmp_path / "k.npy", "w+", float, (3, 8))
    stored[...] = 1
    batched = bb.sweep(bb.mass(V, bb.batch(stored)), ONE, outputs={"f": ONE})
    built = bb.sweep(lambda i: (stored[i, 5] * M, ONE), range(3), outputs={"f": ONE})
    stored[1, 5] += 1e-6
    for result in batched, built:
        assert result[0].integral() == pytest.approx(1)
        with pytest.raises(bb.SolveError, match="changed since the sweep"):
            result[1]


def test_a_result_whose_function_cannot_be_pickled_keeps_its_outputs():
    lock = threading.Lock()
    result = bb.sweep(lambda c: (c * M, lock and ONE), [1, 2], outputs={"f": ONE})
    close(pickle.loads(pickle.dumps(result)).outputs["f"], [1, 0.5])


@pytest.fixture
def as_on_windows(monkeypatch):
    """Refuse to replace or remove a file that this process has open or mapped."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("open files cannot be listed")

    def guarded(function):
        def call(*paths, **options):
            held = {os.path.realpath(f"/proc/self/fd/{x}") for x in os.listdir("/proc/self/fd")}
            if held & set(map(os.path.realpath, paths)):
                raise PermissionError(13, "the file is in use")
            return function(*paths, **options)

        return call

    for name in "replace", "unlink":
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


def with_a_large_output(path, stop=None):
    V = bb.H1(bb.unit_square(1), 1)
    outputs = {"large": Stop(stop, lambda u: np.full(300_000, u.integral()))}
    return bb.sweep(np.arange(1, 9) * bb.mass(V), bb.load(V, 1), outputs=outputs, checkpoint=path)


@pytest.mark.filterwarnings("ignore:.*has changed since")
def test_files_are_replaced_while_results_are_in_use(tmp_path, as_on_windows):
    path = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        with_a_large_output(path, stop=4)
    gc.collect()
    unfinished = bb.load_sweep(path)
    result = with_a_large_output(path)
    assert os.listdir(tmp_path) == ["run.npz"]
    loaded = bb.load_sweep(path)
    kept = loaded.outputs["large"]
    loaded.save(path)
    result.save(path)
    for large in kept, result.outputs["large"], bb.load_sweep(path).outputs["large"]:
        close(large[:, -1], 1 / np.arange(1, 9))
    assert unfinished.ok.sum() == np.isfinite(unfinished.outputs["large"][:, 0]).sum() == 3


@pytest.mark.parametrize("full", ["at once", "at the end"])
def test_a_full_disk_keeps_no_side_file(tmp_path, monkeypatch, full):
    class Full(io.BufferedRandom):
        def write(self, data):
            super().write(data[:100])
            raise OSError(28, "No space left on device")

    def write_table(table, *arguments, **options):
        if table.ok.any():
            raise OSError(28, "No space left on device")
        original(table, *arguments, **options)

    original = checkpoint.write_table
    if full == "at once":
        monkeypatch.setattr(columns, "open", lambda x, _: Full(io.FileIO(x, "w+")), raising=False)
    else:
        monkeypatch.setattr(checkpoint, "write_table", write_table)
    with pytest.warns(UserWarning, match="No space"):
        result = with_a_large_output(tmp_path / "run.npz")
    close(result.outputs["large"][:, 0], 1 / np.arange(1, 9))
    assert os.listdir(tmp_path) == ["run.npz"]
