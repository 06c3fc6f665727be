"""Whole jobs on random materials by `map_samples`, beside loops on all cores.

Ours run from the mesh to the outputs, and check every solve. The loops are timed on some samples
and scaled, after everything that samples share is ready.
"""

from functools import partial

import numpy as np

import bbgpu as bb

from . import ngsolve_jobs, tuned
from .harness import CORES, cells_for, fresh, in_fresh_process, race, require_same, required_only
from .processes import by_threads_and_processes, fastest, on_each_core
from .rivals import ng, skfem
from .samples import lognormal

ZERO = bb.Dirichlet()
GRID = np.mgrid[:64, :64] / 64 + 1 / 128
POINTS = np.mgrid[:4, :4].reshape(2, -1) / 4 + np.array([[0.131], [0.117]])


def heat(V, dt, steps):
    """∫u after backward Euler steps of u' - div(κ grad u) = 1."""
    M, f = bb.mass(V), bb.load(V, 1)

    def job(kappa):
        step = bb.factorize(M + dt * bb.stiffness(V, kappa), ZERO)
        u = V.interpolate(0)
        for _ in range(steps):
            u = step(M(u) + dt * f)
        return {"out": f(u)}

    return job


def newton(V, strength, tolerance):
    """∫u where -div(κ (1 + u²) grad u) is constant."""
    f, D = bb.load(V, 1), bb.grad(V)

    def job(kappa):
        u = V.interpolate(0)
        while True:
            conductivity, slope = kappa * (1 + u**2), bb.grad(u)
            tangent = bb.stiffness(V, conductivity) + bb.form(V, D, 2 * kappa * u * slope)
            step = bb.solve(tangent, strength * f - bb.load(D, conductivity * slope), ZERO)
            u = u + step
            if abs(step.coefficients).max() <= tolerance:
                return {"out": f(u)}

    return job


def darcy(V, grid):
    """The pressure on a grid, for a permeability that is given at the vertices."""
    f = bb.load(V, 1)
    return lambda kappa: {"out": bb.solve(bb.stiffness(V, V.from_vertices(kappa)), f, ZERO)(*grid)}


def point_loads(V, points):
    """The values at all points for a unit load at each."""
    loads = [bb.load(V, 1, at=point) for point in points.T]

    def job(kappa):
        factors = bb.factorize(bb.stiffness(V, kappa), ZERO)
        return {"out": np.stack([bb.to_numpy(factors(f)(*points)) for f in loads], axis=1)}

    return job


# Our job, the rivals' class, its arguments, the degrees, and a factor on the number of samples.
JOBS = {
    "100 heat steps": (heat, "Heat", (1e-3, 100), (1, 2), 1),
    "Newton": (newton, "Newton", (10, 1e-6), (1, 2), 1),
    "Darcy": (darcy, "Darcy", (GRID,), (1,), 8),
    "16 point loads": (point_loads, "PointLoads", (POINTS,), (1, 2), 4),
}


@required_only
def mapped(job, degree, arguments, values, backend, mesh):
    result = bb.map_samples(job(bb.H1(mesh, degree, backend=backend), *arguments), values)
    if not result.ok.all():
        raise SystemExit("a sample failed")
    return result.outputs["out"]


def _loops(rival, problem, samples, with_ngsolve):
    loops = {}
    for storage in (tuned.Band, tuned.SuperLU) if skfem else ():
        name = f"SciPy, {storage.__name__}"
        loops[name] = on_each_core(name, partial(getattr(tuned, rival), storage, *problem), samples)
    if ng and with_ngsolve:
        make = partial(getattr(ngsolve_jobs, rival), *problem)
        loops |= by_threads_and_processes("NGSolve", make, samples)
    return loops


def _rows(options, n_triangles, n_samples, n_timed, with_ngsolve):
    mesh = bb.unit_square(cells_for(n_triangles * options.scale))
    for name, (job, rival, arguments, degrees, factor) in JOBS.items():
        size = mesh.n_vertices if job is darcy else mesh.n_triangles
        values = lognormal(n_samples * factor, size)
        subset = values[: n_timed * factor * CORES]
        for degree in degrees:
            case = f"{name}, degree {degree}, {len(values):,} samples"
            ours = partial(mapped, job, degree, arguments, values, options.backend)
            answers = ours(mesh)[: len(subset)]
            loops = _loops(rival, (mesh, degree, *arguments), subset, with_ngsolve)
            checks = {x: partial(_checked, f"{case}, {x}", answers, f) for x, f in loops.items()}
            first = race(checks, 1)
            # What is half as fast as another will not be the best.
            close = {x: f for x, f in loops.items() if first[x] < 2 * min(first.values())}
            contenders = close | {"bbgpu": (lambda: fresh(mesh), ours)}
            seconds = race(contenders, options.repeats, options.backend)
            best = fastest(seconds, "SciPy", "NGSolve")
            yield {
                "case": case,
                "s": seconds["bbgpu"],
                "best rival": best and min(close, key=seconds.get),
                "× rival": best and best / len(subset) * len(values) / seconds["bbgpu"],
            }


def _checked(what, ours, loop):
    require_same(what, ours, loop(), 1e-8)


def jobs(options):
    """On 2,048 triangles, where SciPy is faster than NGSolve."""
    return _rows(options, 2048, 256, 8, with_ngsolve=False)


def large_jobs(options):
    return _rows(options, 18_000, 64, 1, with_ngsolve=True)


def many_jobs(n, n_samples, backend):
    mesh = bb.unit_square(n)
    values = lognormal(n_samples, mesh.n_triangles)
    mapped(heat, 2, (1e-3, 3), values, backend, mesh)
    return values.nbytes


def job_memory(options):
    """Peak resident memory of a process, less the input."""
    peaks = []
    for n_samples in 512, 5120:
        arguments = cells_for(2048 * options.scale), n_samples, options.backend.name
        given, peak = in_fresh_process(many_jobs, *arguments)
        peaks.append(peak - given)
        yield {
            "case": f"heat, degree 2, {n_samples:,} samples",
            "peak GB": peaks[-1] / 1e9,
            "over the first": peaks[-1] / peaks[0],
        }
