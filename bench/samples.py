"""Samples that share no matrix: a random material on each triangle, or a shape of their own.

Times run from the mesh to the outputs. Loops are timed on a few samples and scaled, after their
space, load and ordering are ready.
"""

import os
import time
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse.linalg

import bbgpu as bb

from . import rivals
from .harness import (
    CORES,
    cells_for,
    fresh,
    in_fresh_process,
    peak_flops,
    race,
    require_same,
    required_only,
)
from .processes import by_threads_and_processes, fastest, on_each_core
from .rivals import ng

CASES = [("H1", 1, 8192), ("H1", 2, 4608), ("H1", 4, 512), ("HCurl", 3, 4608)]
ZERO = bb.Dirichlet()
SOURCES = {"H1": 1, "HCurl": (1, 0.5)}
SAMPLES, LOSS = 512, 1 + 0.1j
SUBSET = np.linspace(0, SAMPLES - 1, 4 * CORES).astype(int)


def lognormal(n_samples, n_triangles, is_complex=False):
    values = np.random.default_rng(0).lognormal(0, 0.5, (n_samples, n_triangles))
    return values * LOSS if is_complex else values


@required_only
def swept(mesh, family, degree, coefficient, backend):
    V = getattr(bb, family)(mesh, degree, backend=backend)
    f = bb.load(V, SOURCES[family])
    result = bb.sweep(
        bb.stiffness(V, coefficient) + bb.mass(V), f, bb.Dirichlet(), outputs={"f": f}
    )
    if not result.ok.all():
        raise SystemExit("a sample failed")
    return result


def splu_loop(mesh, family, degree):
    """What a user would write with `assemble` and SciPy."""
    V = getattr(bb, family)(mesh, degree, backend="numpy")
    rhs, mass = bb.load(V, SOURCES[family]).assemble(bb.Dirichlet()), bb.mass(V)

    def response(values):
        matrix = (bb.stiffness(V, values) + mass).assemble(bb.Dirichlet()).tocsc()
        factors = scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        return rhs @ factors.solve(rhs.astype(matrix.dtype))

    return response


def _row(case, result, ours, loops, options):
    """Each of the `loops` gives the outputs of the samples in `SUBSET`."""
    for name, loop in loops.items():
        require_same(f"{case}, {name}", result.outputs["f"][SUBSET], loop(), 1e-8)
    seconds = race(loops | {"bbgpu": ours}, options.repeats, options.backend)
    row = {"case": case, "s": seconds["bbgpu"], "residual": result.residuals.max()}
    for peer in dict.fromkeys(name.split(",")[0] for name in loops):
        row[f"× {peer}"] = fastest(seconds, peer) / len(SUBSET) * SAMPLES / seconds["bbgpu"]
    return row


def _materials(options, is_complex):
    for family, degree, n_triangles in CASES:
        mesh = bb.unit_square(cells_for(n_triangles * options.scale))
        values = lognormal(SAMPLES, mesh.n_triangles, is_complex)

        def ours(mesh, values=values, space=(family, degree)):
            return swept(mesh, *space, bb.batch(values), options.backend)

        loops = {}
        if not is_complex:
            make = partial(splu_loop, mesh, family, degree)
            loops["splu"] = on_each_core("splu", make, values[SUBSET])
        if ng:
            make = partial(rivals.NGSolveSamples, mesh, family, degree, SOURCES[family], is_complex)
            loops |= by_threads_and_processes("NGSolve", make, values[SUBSET])
        timed = (lambda mesh=mesh: fresh(mesh), ours)
        yield _row(f"{family} {degree}, {mesh.n_triangles:,}", ours(mesh), timed, loops, options)


def materials(options):
    """512 lognormal materials."""
    return _materials(options, False)


def lossy(options):
    """The same in complex numbers."""
    return _materials(options, True)


def shapes(options):
    """512 smooth random deformations."""
    for family, degree, n_triangles in CASES:
        mesh = bb.unit_square(cells_for(n_triangles * options.scale))
        waves = np.sin(np.pi * mesh.points[:, ::-1, None] * np.arange(1, 4))
        amplitudes = np.random.default_rng(0).uniform(-0.02, 0.02, (SAMPLES, 2, 3))
        points = mesh.points + np.einsum("vdk,sdk->svd", waves, amplitudes)

        def ours(mesh, points=points, problem=(family, degree, 1, options.backend)):
            return swept(mesh.moved(bb.batch(points)), *problem)

        loops = {}
        if ng:
            make = partial(rivals.NGSolveSamples, mesh, family, degree, SOURCES[family], moves=True)
            loops = by_threads_and_processes("NGSolve", make, points[SUBSET] - mesh.points)
        timed = (lambda mesh=mesh: fresh(mesh), ours)
        yield _row(f"{family} {degree}, {mesh.n_triangles:,}", ours(mesh), timed, loops, options)


def dense_loop(mesh):
    """What a user would write for a tiny mesh: all matrices by one product, and one solve."""
    V = bb.H1(mesh, 1, backend="numpy")
    rhs, M = bb.load(V, 1).assemble(ZERO), bb.mass(V).assemble(ZERO).toarray()
    units = np.eye(mesh.n_triangles)
    K = np.array([bb.stiffness(V, unit).assemble(ZERO).toarray().ravel() for unit in units])

    def responses(values):
        matrices = (values @ K).reshape(-1, *M.shape) + M
        return np.linalg.solve(matrices, rhs) @ rhs

    return responses


def tiny(options):
    """8,192 materials on 32 triangles, where any Python for each sample would show."""
    mesh = bb.unit_square(4)
    values = lognormal(8192, mesh.n_triangles)

    def ours(mesh):
        return swept(mesh, "H1", 1, bb.batch(values), options.backend).outputs["f"]

    whole = dense_loop(mesh)
    shared = on_each_core("NumPy", partial(dense_loop, mesh), np.array_split(values, CORES))
    loops = {"NumPy, whole": lambda: whole(values), "NumPy, processes": shared}
    for name, loop in loops.items():
        require_same(name, ours(mesh), np.hstack(loop()), 1e-10)
    contenders = loops | {"bbgpu": (lambda: fresh(mesh), ours)}
    seconds = race(contenders, 5 * options.repeats, options.backend)
    ratio = fastest(seconds, "NumPy") / seconds["bbgpu"]
    yield {"case": "H1 1, 32", "s": seconds["bbgpu"], "× dense NumPy": ratio}


def own_sweep(n, degree):
    def responses(values):
        return swept(bb.unit_square(n), "H1", degree, bb.batch(values), "numpy").outputs["f"]

    return responses


def threads(options):
    """One sweep on all threads, beside a share of it in each of as many processes."""
    n = cells_for(2048 * options.scale)
    values = lognormal(4096, 2 * n * n)
    whole = own_sweep(n, 1)
    shared = on_each_core("own", partial(own_sweep, n, 1), np.array_split(values, CORES))
    require_same("threads", whole(values), np.hstack(shared()), 1e-10)
    alone = mock.patch.dict(os.environ, {"BBGPU_THREADS": "1"})(lambda: whole(values))
    contenders = {"threads": lambda: whole(values), "processes": shared, "one thread": alone}
    seconds = race(contenders, 2 * options.repeats)
    yield {
        "case": f"H1 1, {2 * n * n:,}",
        "s": seconds["threads"],
        "× our processes": seconds["processes"] / seconds["threads"],
        "× one thread": seconds["one thread"] / seconds["threads"],
    }


def many_materials(n, n_samples, backend):
    mesh = bb.unit_square(n)
    values = lognormal(n_samples, mesh.n_triangles)
    swept(mesh, "H1", 2, bb.batch(values), backend)
    return values.nbytes


def memory(options):
    """Peak resident memory of a process, less the input."""
    n, peaks = cells_for(4608 * options.scale), []
    for n_samples in SAMPLES, 10 * SAMPLES:
        given, peak = in_fresh_process(many_materials, n, n_samples, options.backend.name)
        peaks.append(peak - given)
        yield {
            "case": f"H1 2, {n_samples:,} samples",
            "peak GB": peaks[-1] / 1e9,
            "over the first": peaks[-1] / peaks[0],
        }


def flops(options):
    """The compiled factorization on one core, which includes forming the element matrices."""
    from bbgpu.core.batch import Chunk
    from bbgpu.solvers.direct.elemental import elemental
    from bbgpu.solvers.direct.multifrontal import SymbolicFactorization
    from bbgpu.spaces import Constraints
    from bbgpu.systems.dofs import FreeDofs
    from bbgpu.systems.operator import Operator
    from bbgpu_backends import HOST
    from bbgpu_backends.recycling import recycling

    if (kernels := HOST.kernels(1 << 40)) is None:
        return
    peak, lanes = peak_flops(), kernels.lanes(float)
    for family, degree, n_triangles in CASES:
        V = getattr(bb, family)(
            bb.unit_square(cells_for(n_triangles * options.scale)), degree, backend="numpy"
        )
        a = bb.stiffness(V, bb.batch(lognormal(lanes, V.mesh.n_triangles))) + bb.mass(V)
        dofs = FreeDofs([Constraints(V, [bb.Dirichlet()])])
        operator = Operator(dofs, {(0, 0): a.elements(Chunk(np.arange(lanes)))}, True)
        fronts = SymbolicFactorization.of(dofs)
        schedule, matrix = fronts.schedule(kernels, lanes), elemental(operator, fronts.local, True)
        inner, kept = schedule.nodes[:, :2].T.astype(float)
        count = lanes * (inner**3 / 3 + inner**2 * kept + inner * kept**2).sum()
        best = np.inf
        with recycling():
            for _ in range(20):
                start = time.perf_counter()
                kernels.factorize(schedule, matrix)
                best = min(best, time.perf_counter() - start)
        yield {
            "case": f"{family} {degree}, {V.mesh.n_triangles:,}",
            "Gflop/s": count / best / 1e9,
            "peak": peak / 1e9,
            "share": count / best / peak,
        }
