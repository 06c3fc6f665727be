"""Samples that share no matrix: a random material on each triangle, or a shape of their own.

Times run from the mesh to the outputs. Loops are timed on a few samples and scaled, after their
space, load and ordering are ready.
"""

import time

import numpy as np
import scipy.sparse.linalg

import bbgpu as bb

from . import rivals
from .harness import (
    cells_for,
    fresh,
    in_fresh_process,
    peak_flops,
    race,
    require_same,
    required_only,
)
from .rivals import ng

CASES = [("H1", 1, 8192), ("H1", 2, 4608), ("H1", 4, 512), ("HCurl", 3, 4608)]
SOURCES = {"H1": 1, "HCurl": (1, 0.5)}
SAMPLES, SUBSET, LOSS = 512, 8, 1 + 0.1j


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


def _row(case, result, seconds, loops, options):
    """`loops` has a function of the sample for each peer."""
    subset = np.linspace(0, len(result) - 1, SUBSET).astype(int)
    contenders = {name: lambda f=f: [f(i) for i in subset] for name, f in loops.items()}
    for name, loop in contenders.items():
        require_same(f"{case}, {name}", result.outputs["f"][subset], loop(), 1e-8)
    times = race(contenders | {"bbgpu": seconds}, options.repeats, options.backend)
    ratios = {f"× {x}": times[x] / SUBSET * len(result) / times["bbgpu"] for x in loops}
    return {"case": case, "s": times["bbgpu"], "residual": result.residuals.max(), **ratios}


def _materials(options, is_complex):
    for family, degree, n_triangles in CASES:
        mesh = bb.unit_square(cells_for(n_triangles * options.scale))
        values = lognormal(SAMPLES, mesh.n_triangles, is_complex)

        def ours(mesh, values=values, space=(family, degree)):
            return swept(mesh, *space, bb.batch(values), options.backend)

        peers = {"splu": splu_loop(mesh, family, degree)}
        if ng:
            problem = rivals.NGSolveSamples(mesh, family, degree, SOURCES[family], is_complex)
            peers["NGSolve"] = problem.with_material
        loops = {name: lambda i, f=f, x=values: f(x[i]) for name, f in peers.items()}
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
            problem = rivals.NGSolveSamples(mesh, family, degree, SOURCES[family], moves=True)
            loops["NGSolve"] = lambda i, a=problem, x=points, m=mesh: a.with_shift(x[i] - m.points)
        timed = (lambda mesh=mesh: fresh(mesh), ours)
        yield _row(f"{family} {degree}, {mesh.n_triangles:,}", ours(mesh), timed, loops, options)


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
        factors, best = None, np.inf
        for _ in range(20):
            start = time.perf_counter()
            factors = kernels.factorize(schedule, matrix, factors)
            best = min(best, time.perf_counter() - start)
        yield {
            "case": f"{family} {degree}, {V.mesh.n_triangles:,}",
            "Gflop/s": count / best / 1e9,
            "peak": peak / 1e9,
            "share": count / best / peak,
        }
