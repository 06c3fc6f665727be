"""Timing, memory and checks that every suite shares."""

import copy
import gc
import importlib
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.spatial

import bbgpu as bb
from bbgpu_backends import HOST, compiling, one_blas_thread

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
SETTLE = 0.05  # seconds for the last contender's threads to stop spinning
WITHOUT_FAST = {"BBGPU_PARDISO": "0"}
required_only = mock.patch.dict(os.environ, WITHOUT_FAST)
# Times are those of a machine that has compiled its kernels, also in the first run there.
compiling.were_compiled_before = lambda: True


def optional(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def race(contenders, repeats, backend=HOST):
    """The best time of each, taken in turn. A contender is work or (prepare, work)."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(repeats):
        for name, contender in contenders.items():
            prepare, work = contender if isinstance(contender, tuple) else (None, contender)
            arguments = [prepare()] if prepare else []
            time.sleep(SETTLE)
            backend.synchronize()
            start = time.perf_counter()
            result = work(*arguments)
            backend.synchronize()
            best[name] = min(best[name], time.perf_counter() - start)
            del result, arguments
    return best


def require_same(what, ours, theirs, rtol):
    difference = np.max(abs(np.asarray(ours) - theirs)) / np.max(abs(np.asarray(theirs)))
    if not difference <= rtol:
        raise SystemExit(f"{what}: the results differ by {difference:.1e}, so nothing was timed")


def traced_peak(work):
    """The result, and the most bytes that NumPy and Python held for it at once."""
    gc.collect()
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def in_fresh_process(function, *arguments, **environment):
    """The function's result, and the process's peak resident bytes, solver libraries included."""
    code = (
        f"import json, {function.__module__} as m; from bench.harness import resident_peak;"
        f"print(json.dumps([m.{function.__name__}(*{arguments!r}), resident_peak()]))"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, cwd=Path(__file__).parents[1],
        check=True, stdout=subprocess.PIPE, text=True,
    )  # fmt: skip
    return json.loads(output.stdout.splitlines()[-1])


def resident_peak():
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not start from the parent's
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def fresh(mesh):
    """A copy as from the constructor: no numbering, geometry factor, pattern or ordering."""
    return copy.deepcopy(mesh)


def cells_for(n_triangles):
    return max(2, round((n_triangles / 2) ** 0.5))


def unstructured(n):
    """A Delaunay mesh of the unit square with 2 n² triangles, and shuffled numbering."""
    random = np.random.default_rng(0)
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    inside = ((points > 0) & (points < 1)).all(axis=1)
    points[inside] += random.uniform(-0.35, 0.35, (inside.sum(), 2)) / n
    points = random.permutation(points)
    return bb.Mesh(points, random.permutation(scipy.spatial.Delaunay(points).simplices))


def write_bandwidth(backend):
    """Bytes a second at which all cores fill new memory, which is what assembly must do."""
    n = 1 << 25

    def fill():
        out = backend.empty(n)
        backend.run_all(lambda chunk: out.__setitem__(chunk, 1.0), backend.chunks(n, 8))

    return 8 * n / race({"fill": fill}, 4, backend)["fill"]


def peak_flops():
    """Of one core, as a large matrix product reaches it."""
    a = np.ones((1536, 1536))
    with one_blas_thread():
        return 2 * len(a) ** 3 / race({"product": lambda: a @ a}, 5)["product"]


def machine(backend):
    cpu = platform.processor()
    if Path("/proc/cpuinfo").exists():
        names = [
            line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
        ]
        cpu = names[0].partition(":")[2].strip() if names else cpu
    wanted = (
        "bbgpu",
        "numpy",
        "scipy",
        "numba",
        "mkl",
        "ngsolve",
        "scikit-fem",
        "femwell",
        "meshio",
        "cupy",
        "nvmath",
    )
    versions = {
        d.name: d.version
        for d in importlib.metadata.distributions()
        if d.name.lower().startswith(wanted)
    }
    return {
        "cpu": cpu,
        "cores": CORES,
        "device": backend.device_name,
        "python": platform.python_version(),
        **dict(sorted(versions.items())),
    }
