"""Eigenproblems, alone or in batches whose modes may be followed through crossings."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bbgpu.forms.algebra import batch_length
from bbgpu.spaces.conditions import as_conditions
from bbgpu.spaces.space import check_integer
from bbgpu_backends import Array, SolverChain, to_numpy

from .coordinates import Coordinates, constraint_residual
from .operator import apply_parts
from .pencil import Pencil
from .problem import Grid, at_sample
from .progress import progress_bar
from .solve import check_choice, make_report


class Modes(Sequence):
    """`values`, `residuals`, and a field for each index. In a batch, index a sample first."""

    def __init__(self, values: Array, residuals: Array, items: list[Any]) -> None:
        self.values, self.residuals, self._items = values, residuals, items

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return self._items[index[0]][index[1]]
        return self._items[index if isinstance(index, slice) else operator.index(index)]

    def __repr__(self) -> str:
        if self.values.ndim == 2:
            return f"<Modes: {self.values.shape[1]} at each of {len(self)} samples>"
        return f"<Modes: {np.array2string(self.values, precision=8, threshold=12)}>"


def _bc_samples(bc: Any) -> list[Any] | None:
    """One list of conditions for each sample, if a phase is an array."""
    conditions = as_conditions(bc)
    expanded = [condition.samples() for condition in conditions]
    n = batch_length(samples and len(samples) for samples in expanded)  # type: ignore[misc]
    if n is None:
        return None
    return [[s[i] if s else c for c, s in zip(conditions, expanded, strict=True)] for i in range(n)]


def eigs(
    K: Any,
    M: Any,
    k: int = 6,
    bc: Any = None,
    *,
    sigma: Any = None,
    method: str = "auto",
    track: bool = False,
) -> Modes:
    """k eigenpairs of K u = λ M u, ascending: the smallest, or those nearest `sigma`.

    The gradients of H(curl) and the rotated gradients of H(div) are left out; constants and
    harmonic fields stay, as zeros. Modes have unit norm in M. Batches of forms, Bloch phases or
    sigmas give `values` of shape (batch, k); with `track`, a column follows one mode by overlap.
    """
    check_choice(method, ("auto", "saddle", "lobpcg"))
    k = check_integer(k, "k", 1, 2**31)
    stiffness = Grid(K)
    mass = Grid(M, stiffness.spaces)
    conditions = stiffness.conditions(bc)
    varying = [_bc_samples(condition) for condition in conditions]
    if sigma is not None:
        sigma = to_numpy(sigma) * 1.0
        if np.ndim(sigma) > 1 or not np.isfinite(sigma).all():
            raise ValueError("sigma must be a finite number, or one for each sample")
    lengths = [len(samples) for samples in varying if samples] + list(np.shape(sigma))
    batch = batch_length([stiffness.batch, mass.batch, *lengths])
    chain, results = SolverChain(stiffness.backend), []
    tracker = _Tracker(stiffness) if track and batch else None
    coordinates = factorization = None
    with progress_bar(batch or 0, "eigenproblems") as bar:
        for sample in range(batch or 1):
            now = [s[sample] if s else c for c, s in zip(conditions, varying, strict=True)]
            if coordinates is None or any(varying):
                coordinates = Coordinates(
                    [V._reduction(c) for V, c in zip(stiffness.spaces, now, strict=True)]
                )
                if any(reduction.rows.values.any() for reduction in coordinates.reductions):
                    raise ValueError("an eigenproblem needs conditions whose data is zero")
            symmetric = stiffness.symmetric and mass.symmetric
            pencil = Pencil(
                coordinates, stiffness.parts(sample), mass.parts(sample), symmetric, now[0], chain
            )
            if k > pencil.n_modes:
                raise ValueError(f"k is {k}, but the space holds only {pencil.n_modes} modes")
            # A followed mode may be overtaken by others, so more are computed than returned.
            wanted = min(2 * k + 2, pencil.n_modes) if tracker and sample else k
            shift = None if sigma is None else at_sample(sigma[()], sample)
            pairs = pencil.solve(wanted, shift, method, factorization)
            factorization, local = pencil.factorization, coordinates.expand(pairs.vectors)
            chosen = tracker.follow(pencil, pairs.values, local) if tracker else np.arange(k)
            fields = []
            for i in chosen.tolist():
                coefficients = [c[:, :, i] for c in local.values()]
                missed = constraint_residual(coordinates.reductions, coefficients)
                name = "shift-invert" if method == "auto" else method
                report = make_report(
                    name,
                    chain,
                    factorization,
                    float(pairs.residuals[i]),
                    constraint_residual=missed,
                    iterations=pairs.iterations,
                )
                fields.append(stiffness.fields(coefficients, report))
            results.append(Modes(pairs.values[chosen], pairs.residuals[chosen], fields))
            bar.update(1)
    if batch is None:
        return results[0]
    return Modes(
        np.stack([r.values for r in results]), np.stack([r.residuals for r in results]), results
    )


class _Tracker:
    """Matches each sample's modes to the last ones by their overlap in M."""

    def __init__(self, grid: Grid) -> None:
        self.backend = grid.backend
        self.previous: dict[int, Array] = {}

    def follow(self, pencil: Pencil, values: Array, local: dict[int, Array]) -> Array:
        from scipy.optimize import linear_sum_assignment

        backend, xp = self.backend, self.backend.xp
        if not self.previous:
            self.previous = local
            return np.arange(len(values))
        overlaps = sum(
            to_numpy(xp.sum(backend.conj(self.previous[i]).mT @ weighted, axis=0))
            for i, weighted in apply_parts(pencil.mass.parts, local).items()
        )
        copies = abs(values[:, None] - values) <= 1e-7 * (abs(values) + pencil.unit)
        weights = abs(overlaps) ** 2
        chosen = linear_sum_assignment(weights @ copies + 1e-3 * weights, maximize=True)[1]
        # At a crossing any mixture is a mode: carry on with the one nearest to the last picture.
        nearest = np.conj(overlaps) * copies[chosen]
        nearest /= np.linalg.norm(nearest, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        self.previous = {i: c @ backend.asarray(nearest.T) for i, c in local.items()}
        return chosen
