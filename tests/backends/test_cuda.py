"""The CuPy code. Tests with the `device` fixture run on the emulator, in `make test-cuda`."""

import json
import os
import runpy
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.special

import bbgpu as bb
from bbgpu.cli import main
from bbgpu_backends import choice, get_backend
from bench.device import JOBS as MAIN_JOBS
from bench.device import materials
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


def without_cudss(device):
    from bbgpu_backends.solvers import cudss

    device.faults["cudss"] = "library"
    cudss._library.cache_clear()


def test_the_emulator_counts_and_limits(device):
    import cupy

    x = cupy.asarray(np.arange(1000.0))
    device.reset()
    assert float((x * x).sum()) == 332833500
    assert device.counts()[:3] == (2, 1, 0)
    device.limit_memory(10**6)
    with pytest.raises(MemoryError):
        cupy.empty(10**6)


@pytest.mark.parametrize("has_cudss", [True, False])
@pytest.mark.parametrize("job", [name for name in MAIN_JOBS if name[:5] != "1,024"])
def test_each_main_job_gives_numpys_answer_without_a_fallback(device, monkeypatch, job, has_cudss):
    monkeypatch.setenv("BBGPU_FALLBACK", "0")
    if not has_cudss:
        without_cudss(device)
    close(*(MAIN_JOBS[job](jiggled(6), backend) for backend in ("cupy", "numpy")), 1e-7)
    assert device.counts().launches and not device.calls["csrlsvqr"]


@pytest.mark.filterwarnings("ignore::bbgpu.FallbackWarning")
@pytest.mark.parametrize("job", [name for name in MAIN_JOBS if name[:5] != "1,024"])
def test_a_tenth_of_the_memory_is_enough(device, job):
    expected, before = MAIN_JOBS[job](jiggled(8), "numpy"), device.state.allocated
    MAIN_JOBS[job](jiggled(8), "cupy")
    device.limit_memory((device.state.peak - before) / 10)
    close(MAIN_JOBS[job](jiggled(8), "cupy"), expected, 1e-7)


def test_a_sweep_halves_its_chunks_before_it_leaves_the_device(device, monkeypatch):
    import cupy

    from bbgpu.sweeps.sources.problem import SourceProblem

    widths, solve, job, mesh = [], SourceProblem.solve_chunk, materials(40), jiggled(4)

    def fussy(problem, chunk, *more):
        widths.append(len(chunk))
        if len(chunk) > limit and problem.backend.name == "cupy":
            raise cupy.cuda.memory.OutOfMemoryError(1 << 40, 0)
        return solve(problem, chunk, *more)

    monkeypatch.setattr(SourceProblem, "solve_chunk", fussy)
    limit = 12
    expected = job(mesh, "numpy")
    device.limit_memory(4e6)
    with warnings.catch_warnings(action="error"):
        close(job(mesh, "cupy"), expected)
    assert widths[1] > limit >= widths[-1]
    limit = 0
    with pytest.warns(bb.FallbackWarning, match="memory.*using the CPU") as caught:
        close(job(mesh, "cupy"), expected)
    assert len(caught) == 1
    monkeypatch.setenv("BBGPU_FALLBACK", "0")
    with pytest.raises(bb.SolveError, match="BBGPU_FALLBACK=0"):
        job(mesh, "cupy")


def test_what_had_to_leave_the_device_still_meets_what_stayed(device):
    V = bb.H1(jiggled(8), 3)
    K, f = bb.stiffness(V), bb.load(V, 1)
    device.limit_memory(0)
    with pytest.warns(bb.FallbackWarning, match="memory"):
        M = bb.mass(V, lambda x, y: 1 + 0 * x)
    device.limit_memory()
    assert M.test.backend.name == "numpy" and on_device(f.blocks)
    close(f(bb.solve(K + M, f)), 1)
    close(bb.sweep(lambda c: (K + c * M, f), [1, 2], outputs={"f": f}).outputs["f"], [1, 0.5])
    close(bb.eigs(K, M, 2).values, [0, np.pi**2], 1e-6)


def test_the_host_does_not_wait_for_the_levels_of_a_factorization(device):
    from bbgpu.core.batch import Chunk
    from bbgpu.solvers.direct.multifrontal import Multifrontal, SymbolicFactorization
    from bbgpu.spaces import Constraints
    from bbgpu.systems.dofs import FreeDofs
    from bbgpu.systems.operator import Operator

    a, _, bc = problem(shift=np.array([1, 2j, 3]), n=8)
    dofs = FreeDofs([Constraints(a.test, bc)])
    operator = Operator(dofs, {(0, 0): a.elements(Chunk(np.arange(3)))}, True)
    assert len(SymbolicFactorization.of(dofs).levels(dofs).groups) > 6
    rhs, inverse = operator.backend.random((operator.size, 3)), Multifrontal(operator)
    device.reset()
    x = inverse.solve(rhs)
    assert device.counts().launches > 100 and device.counts().synchronizations == 0
    close(operator.apply(x), rhs, 1e-9)


def test_more_samples_take_no_more_launches(device):
    counts = []
    for n_samples in 64, 64, 1024:
        device.reset()
        materials(n_samples)(bb.unit_square(6), "cupy")
        counts.append(device.counts())
    assert counts[2].launches <= 1.5 * counts[1].launches
    assert counts[2].synchronizations <= 1.5 * counts[1].synchronizations


TABLE = scipy.interpolate.CubicSpline([0, 0.4, 1], [1, 3, 2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.array([x, y]).sum(axis=0),
        lambda x, y: np.interp(x, np.array([0, 1.0]), np.array([1, 2.0])),
        lambda x, y: scipy.special.jv(0.5, x + 1),
        lambda x, y: TABLE(x) * np.ones(len(y)),
    ],
)
def test_functions_for_numpy_run_unchanged(xp, function):
    mesh = jiggled(2).mapped(
        lambda x, y: np.array([x, y + TABLE(x) / 9]), lambda x, y: ((1, 0), (TABLE(x, 1) / 9, 1))
    )
    spaces = bb.H1(mesh, 2), bb.H1(mesh, 2, backend="numpy")
    close(*(bb.mass(V, function).blocks for V in spaces))
    close(*(bb.solve(bb.stiffness(V), 0, bb.Dirichlet(function)).coefficients for V in spaces))
    with pytest.raises(ZeroDivisionError):
        bb.load(spaces[0], lambda x, y: 1 / 0)


def test_a_matrix_is_never_sorted_again(device):
    a, _, _ = problem()
    A, M = a.assemble(), bb.mass(a.test)
    x, arrays = a.test.backend.random(A.shape[0]), (A.data, A.indices)
    device.reset()
    A @ x
    assert M.assemble(out=A) is A and A.data is arrays[0] and A.indices is arrays[1]
    close(A @ x, bb.to_numpy(M.assemble()) @ bb.to_numpy(x))
    assert not [name for name in device.calls if "sort" in name]


def test_cudss_gets_all_columns_at_once_and_hears_of_definiteness(device):
    for shift, kind in (1, "SPD"), (-5, "SYMMETRIC"):
        bb.solve(*problem(shift=shift))
        assert device.calls[f"cudss.{kind}"] == 1
    device.reset()
    steps = bb.solve(*problem()).report.iterations
    assert device.calls["cudss.solve"] == 1 + steps  # with the probe beside the load
    device.reset()
    swept(100, "reduced", highest=400)
    assert device.calls["cudss.plan"] == 1 < device.calls["cudss.factorize"]


def test_cudss_gets_the_pools_idle_memory(device):
    import cupy

    from bbgpu_backends import Structure
    from bbgpu_backends.solvers.cudss import CuDSS

    matrix = problem()[0].assemble()
    cupy.empty(1 << 24)
    idle = device.state.allocated
    CuDSS(Structure()).factorize(matrix)
    assert device.state.allocated < idle - 10**8


def test_a_full_device_is_not_taken_for_a_missing_cudss(device, monkeypatch):
    import cupy

    from bbgpu_backends.solvers import cudss

    cudss._library.cache_clear()
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(cupy, "ones", lambda n: cupy.empty(1 << 40))
        cudss.CuDSS.load()
    assert cudss.CuDSS.load()


def test_a_missing_cudss_is_known_and_no_fallback(device, capsys):
    without_cudss(device)
    main(["info"])
    assert (
        "cudss             unavailable: ImportError: RuntimeError: Failure"
        in capsys.readouterr().out
    )
    with warnings.catch_warnings(action="error"):
        assert bb.solve(*problem()).report.solver == "multifrontal"
        assert bb.solve(*problem(), method="saddle").report.solver == "cupyx"


@pytest.mark.parametrize("method", ["auto", "nullspace", "saddle", "augmented", "interface", "cg"])
def test_a_solve_stays_on_the_device(device, method):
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
def test_each_failure_moves_down_the_chain(device, monkeypatch, fault, also_cupyx, job):
    device.faults["cudss"] = fault
    if also_cupyx:
        device.faults["cupyx"] = fault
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


def test_an_inexact_answer_is_refined(device):
    device.faults["cudss"] = "inexact"
    report = bb.solve(*problem()).report
    assert report.solver == "cudss" and report.residual < 1e-12


@pytest.mark.parametrize(("shift", "krylov"), [(30, "cg"), (-5, "gmres"), (30 + 3j, "gmres")])
def test_cupys_own_krylov_solvers(device, monkeypatch, shift, krylov):
    from bbgpu_backends.solvers import cupyx_linalg

    without_cudss(device)
    linalg, used = cupyx_linalg.CupyxLinalg.load(), []
    method = getattr(linalg, krylov)
    monkeypatch.setattr(linalg, krylov, lambda *a, **k: used.append(krylov) or method(*a, **k))
    monkeypatch.setattr(cupyx_linalg, "LARGEST_QR", 0)
    expected = bb.solve(*problem("numpy", shift, 2)).coefficients
    u = bb.solve(*problem(shift=shift, n=2), method="nullspace")
    assert u.report.solver == "cupyx" and used
    close(u.coefficients, expected, 1e-9)
    if krylov == "cg":
        monkeypatch.setattr(cupyx_linalg, "MAX_ITERATIONS", 1)
        with pytest.warns(bb.FallbackWarning, match="no convergence"):
            close(
                bb.solve(*problem(shift=shift, n=2), method="nullspace").coefficients,
                expected,
                1e-9,
            )


@pytest.mark.parametrize("fault", ["too old", "wrong answer"])
def test_a_device_that_cannot_be_used_is_not_passed_over_in_silence(device, monkeypatch, fault):
    import cupy
    import cupyx.scipy.sparse

    if fault == "too old":
        monkeypatch.delattr(cupyx.scipy.sparse, "csr_array")
    else:
        monkeypatch.setattr(cupy, "sum", lambda x: 0)
    monkeypatch.setattr(choice, "_gpu", choice._gpu.__wrapped__)
    for backend in "auto", "cupy":
        with pytest.warns(bb.FallbackWarning, match=fault) as caught:
            assert bb.solve(*problem(backend)).report.device == "cpu"
        assert len(caught) == 1
    monkeypatch.setenv("BBGPU_FALLBACK", "0")
    with pytest.raises(bb.SolveError, match="no usable GPU"):
        problem("cupy")


def test_a_sparse_product_of_zeros_is_noticed(device):
    device.faults["sparse product"] = True
    with pytest.raises(bb.SolveError, match="came back wrong"):
        bb.H1(jiggled(2), 5, smoothness=1).null_space()


def test_a_singular_problem_is_singular_on_the_device_too(device):
    with warnings.catch_warnings(), pytest.raises(bb.SolveError, match="singular"):
        warnings.simplefilter("ignore", bb.FallbackWarning)
        bb.solve(*problem(shift=0))


def swept(samples, method, highest=40):
    a, f, bc = problem(shift=-np.linspace(3, highest, samples) * (1 + 0.01j), n=6)
    return bb.sweep(a, f, bc, outputs={"f": f}, method=method)


def test_samples_alone_plan_once_and_give_up_a_broken_solver_once(device, monkeypatch):
    together = swept(4, "direct")
    assert not device.calls["cudss.factorize"]
    monkeypatch.setattr("bbgpu.sweeps.sources.problem.SourceProblem.plan_chunks", lambda *_: None)
    close(together.outputs["f"], swept(4, "direct").outputs["f"], 1e-9)
    assert (device.calls["cudss.plan"], device.calls["cudss.factorize"]) == (1, 4)
    device.reset()
    device.faults["cudss"] = "nan"
    with pytest.warns(bb.FallbackWarning) as caught:
        result = swept(4, "direct")
    assert len(caught) == len(result.fallbacks) == device.calls["cudss.factorize"] == 1
    close(result.outputs["f"], together.outputs["f"], 1e-9)


def test_chunks_follow_the_free_memory_and_the_pools_limit(device, monkeypatch):
    import cupy

    # The usual pool may hold free parts of blocks that other tests still use.
    pool = cupy.cuda.MemoryPool()
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    device.limit_memory(1 << 20)
    assert len(get_backend().chunks(1000, 1024)) in (7, 8)
    pool.set_limit(pool.used_bytes() + (1 << 16))
    n_chunks = len(get_backend().chunks(1000, 1024))
    pool.set_limit(0)
    assert n_chunks == 125


def test_info_and_check(device, capsys, tmp_path):
    assert main(["info"]) == main(["check", "--size", "4", "--report", str(tmp_path / "r")]) == 0
    assert "cudss             on cuda:0" in capsys.readouterr().out
    report = json.loads((tmp_path / "r").read_text())
    assert "emulator" in report["versions"]["device"] and "cupy-cuda13x" in report["versions"]
    assert all(x["cpu seconds"] * x["seconds"] > 0 and x["error"] < 1e-7 for x in report["checks"])


def test_check_can_fail_without_a_device(monkeypatch, capsys):
    from bbgpu import selfcheck

    assert main(["check", "--size", "4"]) == 0
    monkeypatch.setattr(selfcheck, "stiffness", lambda *given: 1.001 * bb.stiffness(*given))
    monkeypatch.setattr(selfcheck, "hess", None)
    assert main(["check", "--size", "4"]) == 1
    assert "MISMATCH" in (printed := capsys.readouterr().out) and "FAILED: TypeError" in printed


def test_the_benchmark_uses_the_device_and_waits_for_it(device, monkeypatch, tmp_path):
    options = ["--space=H1", "--degree=2", "--size=50", "--mesh=square", "--repeats=1", "--out"]
    monkeypatch.setattr(sys, "argv", ["bench", *options, str(tmp_path)])
    monkeypatch.setattr("bench.assembly.write_bandwidth", lambda backend: 1e9)
    runpy.run_module("bench")
    assert '"device": "cuda:0"' in (tmp_path / "results.json").read_text()
    assert device.state.waits >= 14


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
