"""`bbgpu check`: each stage and each sparse solver against exact answers, timed beside the CPU."""

import importlib.metadata
import json
import platform
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from bbgpu_backends import HOST, Array, Backend, SolverChain, Structure, availability, to_numpy
from bbgpu_backends.errors import describe
from bbgpu_backends.solvers import HOST_SOLVERS, Solver

from .core.atomic import atomic_write
from .core.batch import batch
from .core.types import FilePath
from .forms import load, mass, stiffness
from .mesh import rectangle, sphere, unit_square
from .physics import waveguide_modes
from .problems.eigs import eigs
from .problems.solve import solve
from .problems.sweep import sweep
from .spaces import H1, Clamped, Constraints, Dirichlet, HCurl, grad, hess
from .systems.dofs import FreeDofs
from .systems.equations import MatrixEquations
from .systems.factorization import Factorization

TOLERANCE = 1e-7
REPORT_VERSION = 1
PACKAGES = "bbgpu", "numpy", "scipy", "numba", "mkl", "cupy", "nvmath", "nvidia"
Answer = tuple[object, object]  # what was found, and what is right
WALL = Dirichlet()


def _bubble(x: Array, y: Array) -> tuple[Array, Array]:
    """A field without a tangential trace, whose curl curl is (2, 2)."""
    return y * (1 - y), x * (1 - x)


class Stages:
    """Problems whose solutions lie in their spaces, or are resolved to ten digits."""

    def __init__(self, size: int) -> None:
        self.mesh = unit_square(size)
        self.coarse = unit_square(max(3, size // 4))
        self.points = np.linspace(0, 1, 50), np.linspace(0, 1, 50) ** 2

    def energy(self, backend: Backend) -> Answer:
        V = HCurl(self.mesh, 3, backend=backend)
        u = V.interpolate(_bubble)
        return (stiffness(V) + mass(V, lambda x, y: x + y))(u, u), 2 / 3 + 1 / 15

    def curved(self, backend: Backend) -> Answer:
        V = H1(sphere(3), 2, backend=backend)
        return to_numpy(mass(V, lambda x, y, z: np.exp(z)).blocks).sum(), 4 * np.pi * np.sinh(1)

    def constraints(self, backend: Backend) -> Answer:
        """C Z and C D Z vanish."""
        W = H1(self.mesh, 4, backend=backend)
        V = HCurl(self.mesh, 3, backend=backend)
        Z = W.null_space(WALL)
        potential = backend.apply(Z, backend.random(Z.shape[1]))
        slopes = backend.apply(grad(W).broken(V), potential)
        return backend.apply(V.constraints(WALL)[0], slopes) + 1.0, 1.0

    def assembly(self, backend: Backend) -> Answer:
        """Bernstein polynomials add up to one."""
        V = H1(self.mesh, 4, backend=backend)
        image = backend.apply((stiffness(V) + mass(V)).assemble(), backend.zeros(V.dim) + 1.0)
        return image, load(V, 1).assemble()

    def evaluation(self, backend: Backend) -> Answer:
        u = H1(self.mesh, 3, backend=backend).interpolate(lambda x, y: x * x * y)
        x, y = self.points
        return u(x, y), x * x * y

    def solved(self, method: str, backend: Backend) -> Answer:
        V = HCurl(self.mesh if method in ("auto", "cg") else self.coarse, 3, backend=backend)
        f = load(V, _bubble) + load(V, (2, 2))
        u = solve(stiffness(V) + mass(V), f, WALL, method=method, rtol=1e-10)
        return u(*self.points), _bubble(*self.points)

    def plate(self, backend: Backend) -> Answer:
        V = H1(self.coarse, 5, smoothness=1, backend=backend)
        x = self.points[0]
        u = solve(mass(hess(V)), load(V, 24), Clamped(on=["left", "right"]))
        return u(*self.points), (x * (1 - x)) ** 2

    def modes(self, method: str, backend: Backend) -> Answer:
        V = H1(self.coarse, 8, backend=backend)
        return eigs(stiffness(V), mass(V), 3, WALL, method=method).values / np.pi**2, [2, 5, 5]

    def frequencies(self, method: str, backend: Backend) -> Answer:
        V = HCurl(unit_square(2) if method == "dense" else self.coarse, 3, backend=backend)
        shifts = -np.linspace(4, 30, 30) * (1 + 0.01j)
        f = shifts * load(V, _bubble) + load(V, (2, 2))
        outputs = {"mean": load(V, (1, 1))}
        result = sweep(stiffness(V) + shifts * mass(V), f, WALL, outputs=outputs, method=method)
        return result.outputs["mean"], 1 / 3

    def materials(self, backend: Backend) -> Answer:
        """Layers in series."""
        V = H1(self.mesh, 2, backend=backend)
        n = round((self.mesh.n_triangles / 2) ** 0.5)
        layers = np.random.default_rng(0).lognormal(size=(64, n))
        layer = (self.mesh.points[self.mesh.triangles, 0].mean(axis=1) * n).astype(int)
        flux = load(V, 1, boundary="right")
        a = stiffness(V, batch(layers[:, layer]))
        ground = Dirichlet(on="left")
        return sweep(a, flux, ground, outputs={"u": flux}).outputs["u"], (1 / layers).mean(axis=1)

    def shapes(self, backend: Backend) -> Answer:
        widths = np.linspace(1, 2, 64)
        V = H1(self.mesh.moved(batch(self.mesh.points * widths[:, None, None])), 2, backend=backend)
        f = load(V, 1)
        ends = Dirichlet(on=["left", "right"])
        return sweep(stiffness(V), f, ends, outputs={"f": f}).outputs["f"], widths**4 / 12

    def guide(self, backend: Backend) -> Answer:
        mesh = rectangle(np.linspace(0, 2, 5), [0, 0.4, 0.8])
        wavelengths = np.linspace(1, 1.2, 8)
        modes = waveguide_modes(mesh, 2.25, wavelengths, degree=4, backend=backend)
        return modes.n_eff[:, 0] ** 2, 2.25 - wavelengths**2 / 16

    def sparse(self, solver: type[Solver], shift: complex, backend: Backend) -> Answer:
        V = H1(self.mesh, 2, backend=HOST)
        order = FreeDofs([Constraints(V)]).order()
        matrix = (stiffness(V) + mass(V, shift)).assemble()[order][:, order]
        expected = HOST.random((matrix.shape[0], 2))
        # Beside a device's solver, the CPU takes its own best.
        chain = SolverChain(backend, None if solver.on_device and backend is HOST else [solver])
        equations = MatrixEquations(backend, backend.sparse(matrix))
        scales = equations.equilibration.left, equations.equilibration.right
        structure = Structure(True, True, definite=shift == 1)
        inverses = chain.inverses("nullspace", equations.matrix, scales, structure)
        rhs = backend.asarray(matrix @ expected)
        return Factorization(equations, inverses, chain).solve(rhs).x, expected

    def all(self, backend: Backend) -> dict[str, Callable[[Backend], Answer]]:
        """The checks by name, with one for each sparse solver that is installed."""
        usable = {name for kind, name, is_on, _ in availability() if kind == "solver" and is_on}
        solvers = [x for x in (*backend.device_solvers(), *HOST_SOLVERS) if x.name in usable]
        return {
            "element matrices": self.energy,
            "curved triangles": self.curved,
            "C, D and Z": self.constraints,
            "CSR assembly": self.assembly,
            "field evaluation": self.evaluation,
            **{
                f"solve, {x}": partial(self.solved, x)
                for x in ("auto", "saddle", "augmented", "cg")
            },
            "solve, C1 plate": self.plate,
            **{f"eigs, {x}": partial(self.modes, x) for x in ("auto", "lobpcg")},
            **{f"sweep, {x}": partial(self.frequencies, x) for x in ("reduced", "dense")},
            "sweep, materials": self.materials,
            "sweep, shapes": self.shapes,
            "sweep, waveguide": self.guide,
            **{
                f"{solver.name}, {kind}": partial(self.sparse, solver, shift)
                for solver in solvers
                for kind, shift in (("real", 1), ("complex", -30 + 1j))
            },
        }


def _measured(stage: Callable[[Backend], Answer], backend: Backend) -> tuple[float, float]:
    """The relative error, and the time of a second run, which compiles nothing."""
    found, exact = map(to_numpy, stage(backend))
    backend.synchronize()
    start = time.perf_counter()
    stage(backend)
    backend.synchronize()
    return float(abs(found - exact).max() / abs(exact).max()), time.perf_counter() - start


def _checked(name: str, stage: Callable[[Backend], Answer], backend: Backend) -> dict[str, object]:
    """Run one check on the backend and on the host, print its line, and return its row."""
    row: dict[str, object] = {"name": name}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            error, seconds = _measured(stage, backend)
            host_error, host_seconds = (
                (error, seconds) if backend is HOST else _measured(stage, HOST)
            )
        except Exception as failure:  # one broken stage should not hide the others
            row["verdict"] = f"FAILED: {describe(failure)}"
            figures = ""
        else:
            row |= {"error": error, "cpu error": host_error}
            row |= {"seconds": seconds, "cpu seconds": host_seconds}
            row["verdict"] = "ok" if error <= TOLERANCE and host_error <= TOLERANCE else "MISMATCH"
            figures = f"{host_seconds:>9.3f}s {seconds:>9.3f}s {error:>9.1e}   "
    row["warnings"] = messages = sorted({str(warning.message) for warning in caught or ()})
    print(f"{name:<26} {figures}{row['verdict']}", *messages, sep="\n    ")
    return row


def _versions(backend: Backend) -> dict[str, str]:
    own = {"Python": platform.python_version(), "system": platform.platform()}
    installed = {x.name: x.version for x in importlib.metadata.distributions() if x.name}
    known = sorted(name for name in installed if name.lower().startswith(PACKAGES))
    return own | backend.versions() | {name: installed[name] for name in known}


def run_checks(backend: Backend, size: int, report: FilePath | None = None) -> int:
    """Print a line for each check, and return the exit status."""
    summary: dict[str, object] = {"format": "bbgpu-check", "version": REPORT_VERSION, "size": size}
    summary |= {"backend": backend.name, "versions": _versions(backend)}
    summary["availability"] = [
        dict(zip(("kind", "name", "on", "detail"), x, strict=True)) for x in availability()
    ]

    def write() -> None:
        if report is not None:
            with atomic_write(report) as file:
                file.write(json.dumps(summary, indent=1).encode())

    write()  # a path that cannot be written should fail now
    if backend is HOST:
        print("There is no usable GPU (see `bbgpu info`), so only the CPU is checked.")
    print(f"{'check':<26} {'cpu':>10} {backend.device_name:>10} {'error':>9}")
    stages = Stages(size).all(backend)
    summary["checks"] = rows = [_checked(name, stage, backend) for name, stage in stages.items()]
    write()
    passed = sum(row["verdict"] == "ok" for row in rows)
    print(f"{passed} of {len(rows)} checks passed")
    return int(passed < len(rows))
