"""Refine a mesh where two degrees disagree."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import TypeVar, cast

import numpy as np

from bbgpu.calculus import piola
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.core.checks import check_integer
from bbgpu.core.progress import reports
from bbgpu.mesh import Mesh
from bbgpu.spaces import Field, curl, div, grad
from bbgpu.spaces.field import Step
from bbgpu.spaces.periodic import record_periodic_edges
from bbgpu.sweeps.modes.result import ModeResults
from bbgpu_backends import warn

Result = TypeVar("Result", Field, tuple[Field, ...], ModeResults)
BULK = 0.6  # the share of the squared error that lies on the triangles that are split
# A guard against a refinement that adds only a few triangles at a time.
MOST_STEPS = 100
# An eigenvalue below this share of the largest is taken to be zero in theory.
ZERO = 1e-8
# An unknown that differs by NOISE, while another agrees to SETTLED, is zero in theory.
NOISE = 0.3
SETTLED = 1e-7


class Adapted(tuple[Field, ...]):
    """The fields of a mixed problem, with the steps of `adapt`."""

    steps: tuple[Step, ...]


def _squares(u: Arithmetic) -> np.ndarray:
    return (u * u.conj()).real.sum().per_triangle()


def _derivative(u: Field) -> Field | None:
    """The derivative that a field's space makes square integrable, if there is one."""
    if u.operand.derivatives or not u.space.has_trace:
        return None
    return {piola.COVARIANT: curl, piola.CONTRAVARIANT: div}.get(u.space.mapping, grad)(u)


def _distance(low: Field, high: Field) -> tuple[float, np.ndarray]:
    """The relative distance in L2; and by triangle, its square with that of the derivative."""
    size = _squares(high).sum()
    shares = _squares(high - low)
    if not size:
        return 0.0, shares
    error = float(np.sqrt(shares.sum() / size))
    slope = _derivative(high)
    other = _derivative(low)
    if slope is not None and other is not None:
        # The field's own length weighs the two, unless it is longer than the domain.
        extent = (np.ptp(high.mesh.points, axis=0) ** 2).sum()
        shares = shares + _squares(slope - other) * size / (_squares(slope).sum() + size / extent)
    return error, shares / size


def _estimate_for_fields(low: list[Field], high: list[Field]) -> tuple[float, np.ndarray]:
    """The relative error, and each triangle's part in it."""
    gaps = [_distance(*pair) for pair in zip(low, high, strict=True)]
    if min(error or 1 for error, _ in gaps) <= SETTLED:
        gaps = [gap for gap in gaps if gap[0] < NOISE]
    return max(error for error, _ in gaps), reduce(add, (shares for _, shares in gaps))


def _estimate_for_modes(
    low: ModeResults, high: ModeResults, tol: float
) -> tuple[float, np.ndarray]:
    """Estimate the largest relative error of the eigenvalues, and each triangle's part in it."""
    old = low.numbers()
    new = high.numbers()
    if high.is_batch:
        sizes = np.nan_to_num(abs(new)).max(axis=1)
        gaps = np.nan_to_num(abs(old - new)).max(axis=1) / np.where(sizes, sizes, 1)
        worst = int(gaps.argmax())
        return _estimate_for_modes(low[worst], high[worst], tol)
    # An eigenvalue that is zero in theory is judged against the others.
    largest = np.nan_to_num(abs(new)).max() or 1
    errors = abs(old - new) / np.where(abs(new) < ZERO * largest, largest, abs(new))
    errors = np.where(np.isnan(old) == np.isnan(new), np.nan_to_num(errors), 1)
    lows = [u for u in low.shapes() if u is not None]
    total = np.zeros(1)
    gram = np.array([[(a.conj() * b).sum().integral() for b in lows] for a in lows])
    for error, mode in zip(errors, high.shapes(), strict=True):
        if mode is not None and lows and error > tol:
            # Signs and mixtures of copies are arbitrary, so compare with the whole span.
            overlaps = [(a.conj() * mode).sum().integral() for a in lows]
            weights = np.linalg.lstsq(gram, np.array(overlaps))[0].tolist()
            shares = _distance(
                reduce(add, (u * w for u, w in zip(lows, weights, strict=True))), mode
            )[1]
            total = total + shares * (error / (shares.sum() or 1))
    return float(errors.max()), total


def _fields(result: object) -> list[Field]:
    """The fields of a result. Of modes, only the first, which shows the mesh and the size."""
    if isinstance(result, ModeResults):
        first = result[int(result.ok.argmax())] if result.is_batch else result
        return [u for u in first.shapes() if u is not None][:1]
    fields = list(result) if isinstance(result, tuple | list) else [result]
    if not fields or not all(isinstance(u, Field) for u in fields):
        raise TypeError(f"run must return a field, a tuple of fields or modes, not {result!r}")
    return cast(list[Field], fields)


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
        It stops with a warning rather than go beyond this.

    Returns
    -------
    What `run` returns
        On the last mesh, and in the higher degree. Its `steps` give each mesh's `n_triangles`,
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
    steps: list[Step] = []
    with reports("adapt") as report:
        while True:
            with record_periodic_edges(mesh) as joined:
                low = run(mesh, degree)
                result = run(mesh, degree + 1)
            fields = _fields(result)
            if any(not np.array_equal(u.mesh.cells, mesh.cells) for u in fields):
                raise ValueError("run must solve on the mesh that it is given")
            if fields and [u.degree for u in _fields(low)] == [u.degree for u in fields]:
                raise ValueError("run must solve in the degree that it is given")
            if isinstance(result, ModeResults):
                error, shares = _estimate_for_modes(cast(ModeResults, low), result, tol)
            else:
                error, shares = _estimate_for_fields(_fields(low), fields)
            steps.append(Step(mesh.n_triangles, sum(u.space.dofmap().size for u in fields), error))
            report(f"{mesh.n_triangles:,} triangles, error {error:.1e}")
            # Both may be zero only because the mesh leaves them no unknown.
            if error <= tol and (error or len(steps) > 2):
                break
            # Those that are about as bad as the last one go too, so that symmetry is kept.
            shares = np.broadcast_to(shares, mesh.n_triangles)
            ranked = np.sort(shares)[::-1]
            last = ranked[np.searchsorted(np.cumsum(ranked), BULK * ranked.sum())]
            mesh = mesh.refined_periodically(shares >= 0.999 * last, joined)
            if mesh.n_triangles > max_triangles or len(steps) == MOST_STEPS:
                warn(
                    f"adapt stopped at its limit of size, with {steps[-1].n_triangles:,} triangles "
                    f"and an error of {error:.1e} for a tol of {tol:g}: raise the degree or "
                    f"max_triangles"
                )
                break
    finished = Adapted(result) if isinstance(result, tuple | list) else result
    finished.steps = tuple(steps)
    return cast(Result, finished)
