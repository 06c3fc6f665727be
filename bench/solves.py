"""From a mesh to a solution or to eigenvalues."""

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np

import bbgpu as bb

from . import rivals
from .harness import cells_for, fresh, in_fresh_process, race, require_same, required_only
from .rivals import ng

PLATE_DEFLECTION = 0.001265319087


def source(x, y, exp=np.exp):
    return exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)), 0


@required_only
def maxwell(mesh, backend, weight=1.0):
    V = bb.HCurl(mesh, 3, backend=backend)
    f = bb.load(V, source)
    u = bb.solve(bb.stiffness(V) + weight * bb.mass(V), f, bb.Dirichlet())
    return f(u), u.report


def ngsolve_maxwell(mesh, weight=1.0):
    return rivals.NGSolveMaxwell(mesh, 3, source, weight.imag != 0)(weight)


def solve(options):
    """H(curl) of degree 3. NGSolve condenses and uses its sparse Cholesky."""
    mesh = bb.unit_square(cells_for(32_768 * options.scale))
    for case, weight in ("real", 1.0), ("complex symmetric", -30 - 0.3j):
        ours = partial(maxwell, backend=options.backend, weight=weight)
        contenders, (answer, report) = {"bbgpu": (lambda: fresh(mesh), ours)}, ours(mesh)
        if ng:
            contenders["ngsolve"] = partial(ngsolve_maxwell, rivals.ngsolve_mesh(mesh), weight)
            require_same("response", answer, contenders["ngsolve"](), 1e-7)
        seconds = race(contenders, options.repeats, options.backend)
        yield {
            "case": f"{case}, {report.solver}",
            "s": seconds["bbgpu"],
            "residual": report.residual,
            "× NGSolve": ng and seconds["ngsolve"] / seconds["bbgpu"],
        }


def large_solve(n, backend):
    """By NGSolve if there is no backend. A smaller solve first loads what each needs."""
    for cells in n // 4, n:
        mesh = bb.unit_square(cells) if backend else rivals.ngsolve_mesh(bb.unit_square(cells))
        start = time.perf_counter()
        answer = maxwell(mesh, backend)[0] if backend else ngsolve_maxwell(mesh)
    return answer, time.perf_counter() - start


def large(options):
    """The same solve on 1.8 million unknowns, each in a process of its own."""
    n = cells_for(131_072 * options.scale)
    (answer, seconds), peak = in_fresh_process(large_solve, n, options.backend.name)
    row = {"case": f"{bb.HCurl(bb.unit_square(n), 3).dim:,}", "s": seconds, "peak GB": peak / 1e9}
    if ng:
        (theirs, their_seconds), their_peak = in_fresh_process(large_solve, n, None)
        require_same("response", answer, theirs, 1e-7)
        row |= {"NGSolve's GB": their_peak / 1e9, "× NGSolve": their_seconds / seconds}
    yield row


@required_only
def plate_deflection(mesh, backend):
    V = bb.H1(
        bb.unit_square(mesh) if isinstance(mesh, int) else mesh, 5, smoothness=1, backend=backend
    )
    return float(bb.solve(bb.mass(bb.hess(V)), bb.load(V, 1), bb.Clamped())(0.5, 0.5))


def plate(options):
    """The clamped C1 quintic plate beside scikit-fem's Argyris, and its algebra's growth."""
    n, backend = 2 * cells_for(2048 * options.scale), options.backend
    mesh = bb.unit_square(n)
    deflection, peak = in_fresh_process(plate_deflection, n, backend.name)
    require_same("deflection", deflection, PLATE_DEFLECTION, 1e-4)
    ours = partial(plate_deflection, backend=backend)
    seconds = race({"bbgpu": (lambda: fresh(mesh), ours)}, options.repeats, backend)
    if rivals.skfem:
        answers, theirs = [], rivals.skfem_mesh(mesh)
        seconds |= race({"skfem": lambda: answers.append(rivals.skfem_plate(theirs))}, 1)
        require_same("scikit-fem's deflection", answers[0], deflection, 1e-3)
    yield {
        "case": "solve",
        "s": seconds["bbgpu"],
        "peak GB": peak / 1e9,
        "× skfem": rivals.skfem and seconds["skfem"] / seconds["bbgpu"],
    }

    def smooth(mesh):
        return bb.H1(mesh, 5, smoothness=1, backend=backend)

    def row_space(mesh):
        return bb.Complex(
            [smooth(mesh), bb.H1(mesh, 4, components=2, backend=backend)], [bb.grad]
        ).compatible

    tenth = bb.unit_square(cells_for(mesh.n_triangles / 10))
    for case, work in {
        "dim": lambda m: smooth(m).dim,
        "Z": lambda m: smooth(m).null_space(),
        "row-space test": row_space,
    }.items():
        seconds = race(
            {m: (lambda m=m: fresh(m), work) for m in (mesh, tenth)}, options.repeats, backend
        )
        yield {"case": case, "s": seconds[mesh], "over a tenth": seconds[mesh] / seconds[tenth]}


def _ngsolve_modes(mesh, k):
    """Arnoldi, with a shift that the wanted modes are nearer to than the gradients' zero."""
    with ng.TaskManager():
        V, stiffness, mass = rivals.ngsolve_space(mesh, "HCurl", 3, dirichlet="wall", complex=True)
        K, M = (ng.BilinearForm(x * ng.dx, symmetric=True).Assemble() for x in (stiffness, mass))
        vectors = ng.GridFunction(V, multidim=3 * k)
        values = ng.ArnoldiSolver(
            K.mat, M.mat, V.FreeDofs(), list(vectors.vecs), 55, inverse="sparsecholesky"
        )
    values = np.sort(np.real(values))
    return values[values > 1][:k]


def eigen(options):
    """Ten Maxwell modes of degree 3. NGSolve is given a shift; bbgpu is not."""
    mesh = bb.unit_square(cells_for(7200 * options.scale))

    @required_only
    def modes(mesh):
        V = bb.HCurl(mesh, 3, backend=options.backend)
        return bb.eigs(bb.stiffness(V), bb.mass(V), 10, bb.Dirichlet()).values

    contenders = {"bbgpu": (lambda: fresh(mesh), modes)}
    if ng:
        theirs = rivals.ngsolve_mesh(mesh)
        contenders["ngsolve"] = lambda: _ngsolve_modes(theirs, 10)
        require_same("eigenvalues", modes(mesh), contenders["ngsolve"](), 1e-6)
    seconds = race(contenders, options.repeats, options.backend)
    yield {
        "case": "10 modes",
        "unknowns": bb.HCurl(mesh, 3).dim,
        "s": seconds["bbgpu"],
        "× NGSolve": ng and seconds["ngsolve"] / seconds["bbgpu"],
    }


def cg(options):
    """Iterations to a true relative residual of 1e-8, for stiffness + mass."""
    for n_triangles, degrees in (
        (128, range(2, 9)),
        (2048, (4, 8)),
        (100_000 * options.scale, (2,)),
    ):
        for surface in "square", "sphere":
            mesh = (
                bb.unit_square(cells_for(n_triangles))
                if surface == "square"
                else bb.sphere(int(np.ceil((n_triangles / 20) ** 0.5)))
            )
            for family in "H1", "HCurl", "HDiv":
                row = {"case": f"{family} {surface}", "triangles": mesh.n_triangles}
                for degree in degrees:
                    V = getattr(bb, family)(mesh, degree, backend=options.backend)
                    f = bb.load(
                        V,
                        lambda *x, V=V: [np.cos(3 * x[i - 1] + x[0]) for i in range(len(x))][
                            slice(None) if V.shape else 0
                        ],
                    )
                    report = bb.solve(
                        bb.stiffness(V) + bb.mass(V), f, bb.Dirichlet(), method="cg"
                    ).report
                    row[f"d={degree}"] = report.iterations
                yield row


def startup(options):
    """What `import bbgpu` adds to NumPy and SciPy's sparse solvers."""
    code = (
        "import time, numpy, scipy.sparse.linalg; t = time.perf_counter();"
        "import bbgpu; print(time.perf_counter() - t)"
    )
    # With bytecode, as after any installation. The first run writes it.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-c", code]
    times = [float(subprocess.check_output(command, env=environment)) for _ in range(5)]
    yield {"case": "import bbgpu", "s": min(times)}
