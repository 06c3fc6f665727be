"""The CuPy code, over the test double. Tests with the `xp` fixture also use a real GPU."""

import os
import runpy
import subprocess
import sys
import warnings

import numpy as np
import pytest

import bbgpu as bb
from bbgpu.cli import main
from bbgpu_backends import choice, get_backend
from helpers import ROOT, close, jiggled

WALL = bb.Dirichlet()


def problem(backend="auto", shift=1.0, n=4):
    V = bb.HCurl(jiggled(n), 2, backend=backend)
    return (
        bb.stiffness(V) + shift * bb.mass(V),
        bb.load(V, lambda x, y: (np.sin(y), np.exp(x))),
        WALL,
    )


def on_device(array):
    return type(array).__module__.startswith("cupy")


def test_the_double_refuses_what_cupy_refuses(cuda_double):
    import cupy
    import cupyx.scipy.sparse.linalg as linalg

    x = cupy.ones((2, 2))
    for attempt in (
        lambda: np.asarray(x),
        lambda: x + np.ones(2),
        lambda: x[np.array([0])],
        lambda: cupy.linalg.qr(x, modus="r"),
    ):
        with pytest.raises(TypeError):
            attempt()
    with pytest.raises(TypeError):
        linalg.cg(x, x, tol=1e-3)
    with pytest.raises(ValueError, match="broadcast"):
        cupy.linalg.solve(x[None], cupy.ones((3, 2, 1)))
    assert np.isnan(cupy.linalg.solve(x[None], x[None]).get()).all() and cuda_double.transfers == [
        4
    ]


@pytest.mark.parametrize("method", ["auto", "nullspace", "saddle", "augmented", "interface", "cg"])
def test_a_solve_stays_on_the_device(cuda_double, method):
    a, f, bc = problem()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        u = bb.solve(a, f, bc, method=method, rtol=1e-10)
    assert (u.report.solver, u.report.device, u.report.fallbacks) == ("cudss", "cuda:0", ())
    assert all(
        map(
            on_device,
            (u.coefficients, u(0.3, 0.3), a.blocks, a.assemble(bc), *a.test.constraints(bc)),
        )
    )
    close(u.coefficients, bb.solve(*problem("numpy")).coefficients, 1e-7)


FAULTS = {
    "library": "libcudss",
    "memory": "OutOfMemory",
    "singular": "cuDSSError",
    "nan": "NaN",
    "wrong": "residual",
}
JOBS = {
    "conforming": lambda backend: bb.solve(*problem(backend)),
    "saddle": lambda backend: bb.solve(*problem(backend), method="saddle"),
    "shift-invert": lambda backend: bb.eigs(a := problem(backend)[0], bb.mass(a.test), 1, WALL)[0],
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("also_cupyx", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_failure_moves_down_the_chain(cuda_double, monkeypatch, fault, also_cupyx, job):
    cuda_double.faults["cudss"] = fault
    if also_cupyx and fault == "library":
        monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse.linalg", None)
    elif also_cupyx:
        cuda_double.faults["cupyx"] = fault
    with pytest.warns(bb.FallbackWarning, match=FAULTS[fault]) as caught:
        u = JOBS[job]("auto")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [entry.split(":")[0] for entry in u.report.fallbacks] == ["cudss", "cupyx"][
        : 1 + also_cupyx
    ]
    assert u.report.device == ("cpu" if also_cupyx else "cuda:0") and on_device(u.coefficients)
    close(u.coefficients, JOBS[job]("numpy").coefficients, 1e-7)
    monkeypatch.setenv("BBGPU_FALLBACK", "0")
    with pytest.raises(bb.SolveError, match="BBGPU_FALLBACK=0"):
        JOBS[job]("auto")


def test_an_inexact_answer_is_refined(cuda_double):
    cuda_double.faults["cudss"] = "inexact"
    report = bb.solve(*problem()).report
    assert report.solver == "cudss" and report.residual < 1e-12


@pytest.mark.parametrize("shift", [30.0, 30 + 3j])
def test_cupys_own_krylov_solvers_without_nvmath(cuda_double, monkeypatch, shift):
    monkeypatch.setitem(sys.modules, "nvmath.sparse.advanced", None)
    get_backend()
    module = sys.modules["bbgpu_backends.solvers.cupyx_linalg"]
    monkeypatch.setattr(module, "LARGEST_QR", 0)
    for limit, solver_is_cupyx in (5000, True), (1, False):
        monkeypatch.setattr(module, "MAX_ITERATIONS", limit)
        with pytest.warns(bb.FallbackWarning, match="nvmath"):
            u = bb.solve(*problem(shift=shift, n=6))
        assert (u.report.solver == "cupyx") == solver_is_cupyx and "krylov" in cuda_double.calls
        close(u.coefficients, bb.solve(*problem("numpy", shift, 6)).coefficients, 1e-9)


def test_a_missing_driver(cuda_double, monkeypatch):
    cuda_double.faults["driver"] = True
    with pytest.warns(bb.FallbackWarning, match="InsufficientDriver") as caught:
        assert bb.solve(*problem("cupy")).report.device == "cpu"
    assert len(caught) == 1
    monkeypatch.setenv("BBGPU_FALLBACK", "0")
    with pytest.raises(bb.SolveError, match="no usable GPU"):
        problem("cupy")
    monkeypatch.delenv("BBGPU_BACKEND")
    assert problem()[0].test.backend.name == "numpy"


def test_a_gpu_that_miscomputes_is_not_used(cuda_double, monkeypatch):
    monkeypatch.setattr(sys.modules["cupy"], "sum", lambda x: 0)
    assert "wrong answer" in choice._gpu()


def test_a_sparse_product_of_zeros_is_noticed(cuda_double):
    cuda_double.faults["sparse product"] = True
    with pytest.raises(bb.SolveError, match="came back wrong"):
        bb.H1(jiggled(2), 5, smoothness=1).null_space()


def test_a_singular_problem_is_singular_on_the_device_too(cuda_double):
    with warnings.catch_warnings(), pytest.raises(bb.SolveError, match="singular"):
        warnings.simplefilter("ignore", bb.FallbackWarning)
        bb.solve(*problem(shift=0))


def swept(samples, method):
    a, f, bc = problem(
        shift=-np.linspace(3, 40, samples) * (1 + 0.01j), n=2 if method == "dense" else 16
    )
    return bb.sweep(a, f, bc, outputs={"f": f}, method=method), f.space.dim


@pytest.mark.parametrize(
    ("method", "samples"), [("direct", (2, 6)), ("reduced", (30, 300)), ("dense", (4, 12))]
)
def test_bulk_transfers_do_not_grow_with_samples(cuda_double, method, samples):
    """Bulk is as long as a solution, or more."""
    counts = []
    for n in samples:
        cuda_double.reset()
        cuda_double.free_bytes = 1 << 32
        counts.append(cuda_double.bulk(0.8 * swept(n, method)[1]))
    assert 0 < counts[1] <= counts[0]


def test_samples_alone_plan_once_and_give_up_a_broken_solver_once(cuda_double, monkeypatch):
    together = swept(4, "direct")[0]
    assert not {"plan", "factorize"} & set(cuda_double.calls)
    monkeypatch.setattr("bbgpu.sweeps.sources.together.Together.suits", lambda *_: False)
    monkeypatch.setattr("bbgpu.solvers.direct.routes.FEWEST_FOR_FRONTS", 10**9)
    expected = swept(4, "direct")[0]
    close(together.outputs["f"], expected.outputs["f"], 1e-9)
    assert (cuda_double.calls.count("plan"), cuda_double.calls.count("factorize")) == (1, 4)
    cuda_double.reset()
    cuda_double.faults["cudss"] = "nan"
    with pytest.warns(bb.FallbackWarning) as caught:
        result = swept(4, "direct")[0]
    assert len(caught) == len(result.fallbacks) == cuda_double.calls.count("factorize") == 1
    close(result.outputs["f"], expected.outputs["f"], 1e-9)


def test_chunks_follow_the_free_memory(cuda_double):
    cuda_double.free_bytes = 1 << 16
    assert len(get_backend().chunks(1000, 1024)) == 125
    close(problem()[0].assemble(), problem("numpy")[0].assemble())


def test_info_and_check(cuda_double, capsys):
    assert main(["info"]) == main(["check", "--size", "4"]) == 0
    assert (
        "cudss             on cuda:0" in capsys.readouterr().out
        and "synchronize" in cuda_double.calls
    )
    cuda_double.faults["cudss"] = "wrong"
    assert main(["check", "--size", "4"]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_the_benchmark_uses_the_device_and_waits_for_it(cuda_double, monkeypatch, tmp_path):
    options = ["--space=H1", "--degree=2", "--size=50", "--mesh=square", "--repeats=1", "--out"]
    monkeypatch.setattr(sys, "argv", ["bench", *options, str(tmp_path)])
    monkeypatch.setattr("bench.assembly.write_bandwidth", lambda backend: 1e9)
    runpy.run_module("bench")
    assert '"device": "cuda:0"' in (tmp_path / "results.json").read_text()
    assert cuda_double.calls.count("synchronize") >= 14


@pytest.mark.parametrize(
    "prelude", ["", "sys.modules['cupy'] = None;"], ids=["CuPy as installed", "no CuPy"]
)
def test_the_demo_runs(tmp_path, prelude):
    code = f"import sys, runpy; {prelude} runpy.run_path(sys.argv[1])"
    environment = os.environ | {"BBGPU_BACKEND": "auto"}
    subprocess.run(
        [sys.executable, "-c", code, ROOT / "examples/demo.py"],
        cwd=tmp_path,
        env=environment,
        check=True,
    )
    assert (tmp_path / "out/cavity.png").stat().st_size > 10_000
