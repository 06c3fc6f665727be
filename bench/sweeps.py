"""Sweeps beside a loop that solves each sample. Loops are timed on a subset, and scaled."""

import numpy as np

import bbgpu as bb

from . import rivals
from .harness import cells_for, fresh, in_fresh_process, race, require_same
from .rivals import ng
from .solves import source

SUBSET = 6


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
    per_sample = seconds.get("loop") and seconds["loop"] / SUBSET
    return {
        "case": case,
        "samples": n,
        "s": seconds["sweep"],
        "residual": residual,
        "loop": loop,
        "× loop": per_sample and per_sample * n / seconds["sweep"],
    }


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
            theirs = rivals.NGSolveMaxwell(
                rivals.ngsolve_mesh(mesh), 3, source, np.iscomplexobj(weights)
            )
            contenders["loop"] = lambda a=theirs, w=weights: [
                a.response(x) for x in w[subset].tolist()
            ]
            require_same(case, result.outputs["f"][subset], contenders["loop"](), 1e-6)
        yield _row(
            case,
            1000,
            race(contenders, min(2, options.repeats), backend),
            result.residuals.max(),
            "NGSolve",
        )
    yield _materials(mesh, subset, backend)
    yield _dispersion(options)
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

    seconds = race({"sweep": together, "loop": loop}, 2, backend)
    require_same("materials", results["sweep"].outputs["f"][subset], results["loop"], 1e-7)
    return _row("four materials", 1000, seconds, results["sweep"].residuals.max(), "solve")


def _dispersion(options):
    def lines(half):
        outer = half + 1.2 * np.linspace(0, 1, max(3, round(8 * options.scale**0.5)))[1:] ** 2
        return np.concatenate([-outer[::-1], np.linspace(-half, half, 5), outer])

    mesh = bb.rectangle(lines(0.25), lines(0.11))
    core = np.isin(
        np.arange(mesh.n_triangles),
        mesh.select_triangles(lambda x, y: (abs(x) < 0.25) & (abs(y) < 0.11)),
    )
    mesh, wavelengths, results = (
        mesh.named(regions={"core": core, "oxide": ~core}),
        np.linspace(1.4, 1.7, 100),
        {},
    )
    media = {"core": lambda w: 12.11 - 0.55 * (w - 1.55), "oxide": 2.085}

    subset = np.linspace(1, 98, SUBSET).astype(int)

    def modes(wavelength, **method):
        return bb.waveguide_modes(mesh, media, wavelength, 2, backend=options.backend, **method)

    seconds = race({
        "sweep": lambda: results.update(sweep=modes(wavelengths, method="reduced")),
        "loop": lambda: results.update(loop=[modes(w).n_eff for w in wavelengths[subset]]),
    }, 1, options.backend)  # fmt: skip
    require_same("dispersion", results["sweep"].n_eff[subset], results["loop"], 1e-8)
    residual = max(mode.report.residual for row in results["sweep"] for mode in row)
    return _row("waveguide, reduced", len(wavelengths), seconds, residual, "waveguide_modes")
