"""Sweeps beside a loop that solves each sample. Loops are timed on a subset, and scaled."""

from functools import partial

import numpy as np

import bbgpu as bb

from . import rivals
from .harness import CORES, cells_for, fresh, in_fresh_process, race, require_same, required_only
from .processes import by_threads_and_processes, fastest
from .rivals import ng
from .solves import source

SUBSET = 3 * CORES


@required_only
def frequency_sweep(mesh, weights, backend):
    V = bb.HCurl(mesh, 3, backend=backend)
    f = bb.load(V, source)
    return bb.sweep(bb.stiffness(V) + weights * bb.mass(V), f, bb.Dirichlet(), outputs={"f": f})


def _weights(n_samples, permittivity):
    return -(np.linspace(2, 12, n_samples) ** 2) * permittivity


def lossy_sweep(n, n_samples, backend):
    return bool(
        frequency_sweep(bb.unit_square(n), _weights(n_samples, 1 + 0.01j), backend).ok.all()
    )


def _row(case, n, seconds, residual, loop):
    best = fastest(seconds, loop)
    return {
        "case": case,
        "samples": n,
        "s": seconds["sweep"],
        "residual": residual,
        "loop": loop,
        "× loop": best and best / SUBSET * n / seconds["sweep"],
    }


def maxwell_loop(mesh, is_complex):
    return rivals.NGSolveMaxwell(rivals.ngsolve_mesh(mesh), 3, source, is_complex)


def _checked_loops(case, result, subset, make, samples, rtol):
    loops = by_threads_and_processes("NGSolve", make, samples)
    for loop in loops.values():
        require_same(case, result.outputs["f"][subset], loop(), rtol)
    return loops


def sweep(options):
    backend, n = options.backend, cells_for(4608 * options.scale)
    mesh, subset = bb.unit_square(n), np.linspace(0, 999, SUBSET).astype(int)
    for case, permittivity in ("frequencies, lossy", 1 + 0.01j), ("frequencies, lossless", 1.0):
        weights = _weights(1000, permittivity)
        result = frequency_sweep(mesh, weights, backend)
        contenders = {
            "sweep": (lambda: fresh(mesh), lambda m, w=weights: frequency_sweep(m, w, backend))
        }
        if ng:
            make = partial(maxwell_loop, mesh, np.iscomplexobj(weights))
            contenders |= _checked_loops(case, result, subset, make, weights[subset].tolist(), 1e-6)
        yield _row(
            case,
            1000,
            race(contenders, min(2, options.repeats), backend),
            result.residuals.max(),
            "NGSolve",
        )
    yield _materials(mesh, subset, backend)
    peaks = [
        in_fresh_process(lossy_sweep, n, samples, backend.name)[1] for samples in (1000, 10_000)
    ]
    yield {
        "case": "memory, outputs only",
        "samples": 10_000,
        "peak GB": peaks[1] / 1e9,
        "over 1,000": peaks[1] / peaks[0],
    }


def _materials(mesh, subset, backend):
    mesh = mesh.named(
        regions={i: lambda x, y, i=i: (x > 0.5) + 2 * (y > 0.5) == i for i in range(4)}
    )
    values = np.random.default_rng(0).uniform(1, 10, (4, 1000))
    V, results = bb.H1(mesh, 4, backend=backend), {}

    def together():
        f, a = bb.load(V, 1), sum(x * bb.stiffness(V, region=i) for i, x in enumerate(values))
        results["sweep"] = bb.sweep(a, f, bb.Dirichlet(), outputs={"f": f})

    def loop():
        f = bb.load(V, 1)
        results["loop"] = [
            f(bb.solve(bb.stiffness(V, dict(enumerate(x))), f, bb.Dirichlet()))
            for x in values.T[subset]
        ]

    seconds = race({"sweep": together, "solve": loop}, 2, backend)
    require_same("materials", results["sweep"].outputs["f"][subset], results["loop"], 1e-7)
    return _row("four materials", 1000, seconds, results["sweep"].residuals.max(), "solve")


def deformed(mesh, amounts):
    """The unit square with its sides bent by up to 12%, for rows of one or two amounts."""
    x, y = mesh.points.T
    motions = np.array([[x * np.sin(np.pi * y), 0 * x], [0 * y, y * np.sin(np.pi * x)]])
    return mesh.points + 0.12 * np.einsum("...p,pdv->...vd", amounts, motions[: amounts.shape[-1]])


def shaped(mesh, backend):
    V = bb.HCurl(mesh, 3, backend=backend)
    f = bb.load(V, (1, 0.5))
    return bb.stiffness(V) + bb.mass(V), f, bb.Dirichlet(), {"f": f}


@required_only
def shape_sweep(mesh, points, backend, method="auto"):
    *problem, outputs = shaped(mesh.moved(bb.batch(points)), backend)
    return bb.sweep(*problem, outputs=outputs, method=method)


@required_only
def built_sweep(mesh, points, backend):
    return bb.sweep(lambda i: shaped(mesh.moved(points[i]), backend), range(len(points)))


def families(options):
    """1,000 shapes of a few parameters, which the sweep is not told."""
    mesh, backend = bb.unit_square(cells_for(4608 * options.scale)), options.backend
    n = round(1000 * min(1, 10 * options.scale))
    one = deformed(mesh, np.linspace(-1, 1, n)[:, None])
    two = deformed(mesh, np.random.default_rng(0).uniform(-1, 1, (n, 2)))
    make = partial(rivals.NGSolveSamples, mesh, "HCurl", 3, (1, 0.5), moves=True)
    subset = np.linspace(0, n - 1, SUBSET).astype(int)
    for case, run, points in (
        ("one parameter", shape_sweep, one),
        ("two parameters", shape_sweep, two),
        ("one parameter, by a function", built_sweep, one),
    ):
        result = run(mesh, points, backend)
        contenders = {"sweep": (lambda: fresh(mesh), lambda m, f=run, x=points: f(m, x, backend))}
        if ng:
            shifts = points[subset] - mesh.points
            contenders |= _checked_loops(case, result, subset, make, shifts, 1e-8)
        row = _row(
            case, n, race(contenders, options.repeats, backend), result.residuals.max(), "NGSolve"
        )
        yield row | {"reduced": int((result.methods == "reduced").sum())}


def _choices(mesh, scale):
    """Problems on either side of where reducing pays: each gives stiffness for a space."""
    random, x = np.random.default_rng(0), mesh.points[mesh.triangles].mean(axis=1)

    def field(n, parameters):
        waves = np.sin(np.outer(np.arange(1, parameters + 1), 3 * x[:, 0] + x[:, 1] ** 2))
        values = np.exp(random.uniform(-0.3, 0.3, (n, parameters)) @ waves)
        return lambda V: bb.stiffness(V, bb.batch(values))

    def regions(n, count):
        values, owners = random.uniform(1, 10, (count, n)), (x[:, 0] * count).astype(int)
        return lambda V: sum(c * bb.stiffness(V, region=owners == i) for i, c in enumerate(values))

    def frequencies(n):
        return lambda V: bb.stiffness(V) - np.linspace(2, 12, n) ** 2 * bb.mass(V)

    for degree in 1, 3:
        for n in (round(size * min(1, 10 * scale)) for size in (60, 400)):
            for name, form in {
                "frequencies": frequencies(n),
                "3 regions": regions(n, 3),
                "12 regions": regions(n, 12),
                "a field of 1 parameter": field(n, 1),
                "a field of 5 parameters": field(n, 5),
            }.items():
                yield f"degree {degree}, {n:,} samples, {name}", degree, form


def choice(options):
    """The default method beside each of the two that it chooses between."""
    mesh = bb.unit_square(cells_for(4608 * options.scale))
    for case, degree, form in _choices(mesh, options.scale):

        @required_only
        def run(method, mesh, degree=degree, form=form):
            V = bb.H1(mesh, degree, backend=options.backend)
            f = bb.load(V, 1)
            return bb.sweep(form(V), f, bb.Dirichlet(), outputs={"f": f}, method=method)

        result, methods = run("auto", mesh), ("auto", "direct", "reduced")
        contenders = {x: (lambda: fresh(mesh), partial(run, x)) for x in methods}
        seconds = race(contenders, options.repeats + 3 * (len(result) < 100), options.backend)
        yield {
            "case": case,
            **{f"{name}, s": x for name, x in seconds.items()},
            "reduced": int((result.methods == "reduced").sum()),
            "over the better": seconds["auto"] / min(seconds["direct"], seconds["reduced"]),
        }
