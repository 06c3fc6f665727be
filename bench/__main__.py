"""python -m bench [suite ...]"""

import argparse
import json
import time
from pathlib import Path

from bbgpu_backends import get_backend

from . import assembly, files, jobs, modes, report, samples, solves, steps, sweeps
from .harness import machine

SUITES = [
    jobs.jobs, jobs.large_jobs, jobs.job_memory,
    assembly.assembly, assembly.curved, assembly.growth, solves.solve, solves.large, solves.plate,
    solves.eigen, solves.cg, sweeps.sweep, sweeps.families, sweeps.choice, modes.guides,
    modes.bands, samples.materials, samples.lossy, samples.shapes,
    samples.tiny, samples.threads,
    samples.memory, samples.flops, steps.heat, steps.newton, files.files, solves.startup,
]  # fmt: skip
AVERAGED = "jobs", "large_jobs", "assembly", "materials", "lossy", "shapes"


def main():
    suites = {suite.__name__: suite for suite in SUITES}
    parser = argparse.ArgumentParser(
        prog="python -m bench", description="A ratio × is the peer's time over ours."
    )
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(suites)} (all)")
    parser.add_argument("--backend", choices=["auto", "numpy", "cupy"], default="auto")
    parser.add_argument("--repeats", type=int, default=2, help="the best of these counts")
    parser.add_argument(
        "--scale", type=float, default=1, help="multiplies all numbers of triangles"
    )
    parser.add_argument("--out", type=Path, default=Path("out/bench"), help="for JSON and plots")
    group = parser.add_argument_group("for the assembly suite")
    group.add_argument("--space", choices=["H1", "HCurl"])
    group.add_argument("--degree", type=int)
    group.add_argument("--size", type=int, help="triangles")
    group.add_argument("--mesh", choices=list(assembly.MESHES))
    group.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(suites):
        parser.error(f"unknown suites {sorted(unknown)}")
    narrowed = (
        options.space
        or options.degree
        or options.size
        or options.mesh
        or options.dtype != "float64"
    )
    options.backend = get_backend(options.backend)
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"machine": machine(options.backend), "dtype": options.dtype}
    print(", ".join(f"{name} {value}" for name, value in results["machine"].items()))
    for name in options.suites or (["assembly"] if narrowed else suites):
        start, rows = time.perf_counter(), list(suites[name](options))
        results[name] = rows = report.with_means(rows) if name in AVERAGED else rows
        print(
            f"\n## {name} ({time.perf_counter() - start:.0f} s)\n\n{report.table(rows)}", flush=True
        )
        report.plot(name, rows, options.out / f"{name}.png")
        (options.out / "results.json").write_text(json.dumps(results, indent=1))
    print(f"\nJSON and plots are in {options.out}")


main()
