"""`bbgpu check`: each stage and each sparse solver on a backend, against NumPy."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu_backends import HOST, Backend, SolverChain, Structure, availability, to_numpy
from bbgpu_backends.errors import describe
from bbgpu_backends.solvers import HOST_SOLVERS

from .forms import Form, load, mass, stiffness
from .mesh import sphere, unit_square
from .problems.eigs import eigs
from .problems.solve import solve
from .problems.sweep import sweep
from .spaces import H1, Clamped, Constraints, Dirichlet, HCurl, grad, hess
from .systems.coordinates import Coordinates
from .systems.equations import MatrixEquations
from .systems.factors import Factors

TOLERANCE = 1e-7


def _stages(size: int) -> dict[str, Callable[[Backend], Any]]:
    mesh, coarse, wall = unit_square(size), unit_square(max(2, size // 4)), Dirichlet()
    points = np.linspace(0, 1, 50)

    def maxwell(backend: Backend, shift: Any = 1.0, on: Any = mesh) -> tuple[Form, Any]:
        V = HCurl(on, 3, backend=backend)
        return stiffness(V) + shift * mass(V), load(V, lambda x, y: (np.sin(3 * y), x * y))

    def solved(method: str, backend: Backend) -> Any:
        return solve(
            *maxwell(backend, on=mesh if method in ("auto", "cg") else coarse),
            wall,
            method=method,
            rtol=1e-9,
        )

    def modes(method: str, backend: Backend) -> Any:
        V = H1(coarse, 3, backend=backend)
        return eigs(stiffness(V), mass(V), 3, wall, method=method).values

    def plate(backend: Backend) -> Any:
        V = H1(coarse, 5, smoothness=1, backend=backend)
        return solve(mass(hess(V)), load(V, 1), Clamped()).coefficients

    def swept(method: str, backend: Backend) -> Any:
        a, f = maxwell(
            backend,
            -np.linspace(4, 30, 30) * (1 + 0.01j),
            unit_square(2) if method == "dense" else coarse,
        )
        return sweep(a, f, wall, outputs={"f": f}, method=method).outputs["f"]

    return {
        "element matrices": lambda b: maxwell(b)[0].blocks,
        "curved triangles": lambda b: (
            mass(HCurl(sphere(3), 2, backend=b), lambda x, y, z: np.exp(z)).blocks
        ),
        "loads": lambda b: maxwell(b)[1].blocks,
        "constraints C": lambda b: HCurl(mesh, 3, backend=b).constraints(wall)[0],
        "derivative D": lambda b: grad(H1(mesh, 3, backend=b)).broken(),
        "null space Z": lambda b: HCurl(mesh, 3, backend=b).null_space(wall),
        "CSR assembly, H1": lambda b: stiffness(H1(mesh, 4, backend=b)).assemble(),
        "CSR assembly, H(curl)": lambda b: maxwell(b)[0].assemble(),
        "field evaluation": lambda b: H1(mesh, 3, backend=b).interpolate(
            lambda x, y: np.cos(x + y)
        )(points, points**2),
        **{
            f"solve, {m}": lambda b, m=m: solved(m, b).coefficients
            for m in ("auto", "saddle", "augmented", "cg")
        },
        "solve, C1 plate": plate,
        **{f"eigs, {method}": partial(modes, method) for method in ("auto", "lobpcg")},
        **{f"sweep, {method}": partial(swept, method) for method in ("reduced", "dense")},
    }


def _solver_stage(solver: Any, size: int, complex_values: bool) -> Callable[[Backend], Any]:
    V = H1(unit_square(size), 2, backend=HOST)
    matrix = (stiffness(V) + mass(V, -30 + 1j if complex_values else 1)).assemble()
    order = Coordinates([Constraints(V)]).order()
    matrix = matrix[order][:, order]
    rhs = HOST.random(matrix.shape[0])

    def run(backend: Backend) -> Any:
        chain = SolverChain(backend, [solver])
        equations = MatrixEquations(backend, backend.sparse(matrix))
        scales = equations.sizes.left, equations.sizes.right
        inverses = chain.inverses("nullspace", equations.matrix, scales, Structure(True, True))
        return Factors(equations, inverses, chain).solve(backend.asarray(rhs[:, None])).x[:, 0]

    run.reference = lambda _: scipy.sparse.linalg.spsolve(matrix.tocsc(), rhs)  # type: ignore[attr-defined]
    return run


def _timed(stage: Callable[[Backend], Any], backend: Backend) -> tuple[Any, float]:
    start = time.perf_counter()
    result = stage(backend)
    backend.synchronize()
    seconds = time.perf_counter() - start
    return to_numpy(result), seconds


def run_checks(backend: Backend, size: int) -> int:
    """Print a line for each check, and return the exit status."""
    if backend is HOST:
        print("There is no usable GPU (see `bbgpu info`), so only the CPU is checked.")
    stages = _stages(size)
    usable = {name for kind, name, available, _ in availability() if kind == "solver" and available}
    for solver in [*backend.device_solvers(), *HOST_SOLVERS]:
        for kind in ("real", "complex") if solver.name in usable else ():
            stages[f"{solver.name}, {kind}"] = _solver_stage(solver, size, kind == "complex")
    print(
        f"{'check':<26} {'reference':>10} {backend.device_name:>10} {'difference':>11}"
        "   (first calls include compilation)"
    )
    failures = 0
    for name, stage in stages.items():
        try:
            expected, host_time = _timed(getattr(stage, "reference", stage), HOST)
            found, time_taken = _timed(stage, backend)
            difference = abs(found - expected).max() / abs(expected).max()
            verdict = "ok" if difference <= TOLERANCE else "MISMATCH"
            print(
                f"{name:<26} {host_time:>9.3f}s {time_taken:>9.3f}s {difference:>11.1e}   {verdict}"
            )
        except Exception as error:  # one broken stage should not hide the others
            verdict = f"FAILED: {describe(error)}"
            print(f"{name:<26} {verdict}")
        failures += verdict != "ok"
    print(f"{len(stages) - failures} of {len(stages)} checks passed")
    return int(failures > 0)
