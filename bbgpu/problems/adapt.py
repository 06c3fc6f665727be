"""Refine a mesh where two degrees disagree."""

from collections.abc import Callable
from typing import Generic, TypeVar, cast

import numpy as np

from bbgpu.core.checks import check_integer
from bbgpu.core.progress import reports
from bbgpu.mesh import Mesh, MeshError
from bbgpu.spaces import Field
from bbgpu.spaces.field import Step
from bbgpu.spaces.periodic import record_periodic_edges
from bbgpu.sweeps.modes.result import ModeResults
from bbgpu_backends import FallbackError, SolveError, warn
from bbgpu_backends.errors import describe

from .estimates import estimate_for_fields, estimate_for_modes

Result = TypeVar("Result", Field, tuple[Field, ...], ModeResults)
BULK = 0.6  # the share of the squared error that lies on the triangles that are split
# A guard against a refinement that adds only a few triangles at a time.
MOST_STEPS = 100
# At a point source the derivative is not square integrable, and would draw all refinement. That
# shows in an error that falls by less than a tenth in three steps, while triangles get tiny.
STALLED = 0.9
TINY = 1e-6  # of the mesh's area
# An early estimate may be low by luck, so a finer mesh is better unless it is so many times worse.
LUCK = 2


class Adapted(tuple[Field, ...]):
    """The fields of a mixed problem, with the steps of `adapt`."""

    steps: tuple[Step, ...]


def _fields(result: object) -> list[Field]:
    """The fields of a result. Of modes, only the first, which shows the mesh and the size."""
    if isinstance(result, ModeResults):
        first = result[int(result.ok.argmax())] if result.is_batch else result
        return [u for u in first.shapes() if u is not None][:1]
    fields = list(result) if isinstance(result, tuple | list) else [result]
    if not fields or not all(isinstance(u, Field) for u in fields):
        raise TypeError(f"run must return a field, a tuple of fields or modes, not {result!r}")
    if any(u.batch for u in cast(list[Field], fields)):
        raise ValueError("run returns a batch of fields: return one of its samples, or their mean")
    return cast(list[Field], fields)


class AdaptiveRefinement(Generic[Result]):
    """The loop of `adapt`: solve in two degrees, mark by Dörfler's bulk criterion, and bisect."""

    def __init__(
        self, run: Callable[[Mesh, int], Result], mesh: Mesh, degree: int, tol: float
    ) -> None:
        self.run: Callable[[Mesh, int], Result] = run
        self.degree = degree
        self.tol = tol
        self.steps: list[Step] = []
        self.marks_by_values = False
        self._solve(mesh)

    @property
    def error(self) -> float:
        return self.steps[-1].error

    @property
    def has_converged(self) -> bool:
        # Both solutions may be zero only because the mesh leaves them no unknown.
        return self.error <= self.tol and bool(self.error or len(self.steps) > 2)

    def _solve(self, mesh: Mesh) -> None:
        """Solve on a mesh in both degrees, estimate the error,
        and keep the result if it is best.
        """
        with record_periodic_edges(mesh) as joined:
            low = self.run(mesh, self.degree)
            result = self.run(mesh, self.degree + 1)
        fields = _fields(result)
        if any(not np.array_equal(u.mesh.cells, mesh.cells) for u in fields):
            raise ValueError("run must solve on the mesh that it is given")
        if fields and [u.degree for u in _fields(low)] == [u.degree for u in fields]:
            raise ValueError("run must solve in the degree that it is given")
        if isinstance(result, ModeResults):
            self.estimate = estimate_for_modes(cast(ModeResults, low), result, self.tol)
        else:
            self.estimate = estimate_for_fields(
                _fields(low),
                fields,
                lambda: _fields(self.run(mesh.rounded_otherwise(), self.degree)),
            )
        self.mesh = mesh
        self.joined = joined
        n_unknowns = sum(u.space.dofmap().size for u in fields)
        self.steps.append(Step(mesh.n_triangles, n_unknowns, self.estimate.error))
        least = min(step.error or np.inf for step in self.steps)
        if len(self.steps) == 1 or self.error <= LUCK * least:
            self.best: Result = result
            self.best_steps = tuple(self.steps)

    def _marked(self) -> np.ndarray:
        """Mark the triangles that hold the bulk of the error."""
        mesh = self.mesh
        has_stalled = len(self.steps) > 3 and self.error > STALLED * self.steps[-4].error
        self.marks_by_values |= has_stalled and mesh.areas.min() < TINY * mesh.area
        shares = self.estimate.value_shares if self.marks_by_values else self.estimate.shares
        shares = np.broadcast_to(shares, mesh.n_triangles)
        ranked = np.sort(shares)[::-1]
        last = ranked[np.searchsorted(np.cumsum(ranked), BULK * ranked.sum())]
        # Those that are about as bad as the last one go too, so that symmetry is kept.
        return np.asarray(shares >= 0.999 * last)

    def advance(self, max_triangles: int) -> str:
        """Refine and solve again. Returns what has prevented that, if anything."""
        try:
            mesh = self.mesh.refined_periodically(self._marked(), self.joined)
            if mesh.n_triangles > max_triangles or len(self.steps) == MOST_STEPS:
                return "at its limit of size: raise the degree or max_triangles"
            self._solve(mesh)
        except FallbackError:
            raise
        except (MeshError, SolveError, MemoryError) as error:
            return f"since the next mesh failed with {describe(error)}"
        return ""


def adapt(
    run: Callable[[Mesh, int], Result],
    mesh: Mesh,
    degree: int,
    *,
    tol: float,
    max_triangles: int = 100_000,
) -> Result:
    """Refine a mesh until two degrees agree.

    Parameters
    ----------
    run : callable
        `run(mesh, degree)` solves on that mesh, and returns a field, a tuple of fields, or modes.
    mesh : Mesh
        Where to start. Its names and its curved shape carry over, and periodic sides stay alike.
    degree : int
        Each mesh is solved in this degree and in the next.
    tol : float
        Their relative distance: in the eigenvalues if there are any, and otherwise in L2.
    max_triangles : int
        It stops with a warning rather than go beyond this, and also if a finer mesh fails.

    Returns
    -------
    What `run` returns
        On the best mesh, and in the higher degree. Its `steps` give each mesh's `n_triangles`,
        `unknowns` and `error`.

    Raises
    ------
    TypeError
        If `run` returns anything else.
    ValueError
        If it ignores the mesh or the degree that it is given.

    Examples
    --------
    >>> def run(mesh, degree):
    ...     V = bb.H1(mesh, degree)
    ...     return bb.solve(bb.stiffness(V), bb.load(V, 1), bb.Dirichlet())
    >>> u = bb.adapt(run, bb.unit_square(2), 3, tol=1e-5)
    >>> print(f"{u(0.5, 0.5):.5f}", u.steps[-1].error < 1e-5)
    0.07367 True
    """
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol}")
    check_integer(max_triangles, "max_triangles", 1, 2**31)
    refinement = AdaptiveRefinement(run, mesh, degree, tol)
    with reports("adapt") as report:
        while not refinement.has_converged:
            report(f"{refinement.mesh.n_triangles:,} triangles, error {refinement.error:.1e}")
            obstacle = refinement.advance(max_triangles)
            if obstacle:
                best = refinement.best_steps[-1]
                warn(
                    f"adapt stopped with {best.n_triangles:,} triangles and an error of "
                    f"{best.error:.1e} for a tol of {tol:g}, {obstacle}"
                )
                break
    result = refinement.best
    finished = Adapted(result) if isinstance(result, tuple | list) else result
    finished.steps = refinement.best_steps
    return cast(Result, finished)
