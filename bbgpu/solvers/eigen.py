"""Eigenproblems, alone or in batches whose modes may be followed through crossings."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bbgpu.spaces.space import check_integer
from bbgpu_backends import Array, to_numpy

from .coordinates import constraint_residual
from .operator import apply_parts
from .pencil import Pairs, Pencil
from .pencils import Pencils, Solved
from .problem import Grid
from .progress import progress_bar
from .reduced_modes import ReducedModes
from .solve import check_choice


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
    `method="reduced"` solves a few samples of a smooth batch in full, and the rest in their span.
    """
    check_choice(method, ("auto", "saddle", "lobpcg", "reduced"))
    k = check_integer(k, "k", 1, 2**31)
    pencils, results = Pencils(K, M, bc, sigma), []
    batch, grid = pencils.batch, pencils.stiffness
    tracker = _Tracker(grid) if track and batch else None
    spare = k + 2 if tracker else 0  # a followed mode may be overtaken by others
    known: dict[int, Solved] = {}
    with progress_bar(batch or 0, "eigenproblems") as bar:
        if method == "reduced":
            for sample, solved in ReducedModes(pencils, k, spare):
                if sample or not spare:  # tracking starts from exactly k modes
                    known[sample] = solved
                    bar.update(1)
            method = "auto"
        for sample in range(batch or 1):
            pencil = pencils.at(sample)
            if sample not in known:
                known[sample] = pencils.solve(pencil, sample, k, spare if sample else 0, method)
                bar.update(1)
            pairs, report = known.pop(sample)
            local = pencil.coordinates.expand(pairs.vectors)
            chosen = tracker.follow(pencil, pairs, local) if tracker else np.arange(k)
            fields = []
            for i in chosen.tolist():
                coefficients = [c[:, :, i] for c in local.values()]
                missed = constraint_residual(pencil.coordinates.reductions, coefficients)
                own = replace(
                    report, residual=float(pairs.residuals[i]), constraint_residual=missed
                )
                fields.append(grid.fields(coefficients, own))
            results.append(Modes(pairs.values[chosen], pairs.residuals[chosen], fields))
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

    def follow(self, pencil: Pencil, pairs: Pairs, local: dict[int, Array]) -> Array:
        from scipy.optimize import linear_sum_assignment

        backend, xp, values = self.backend, self.backend.xp, pairs.values
        if not self.previous:
            self.previous = local
            return np.arange(len(values))
        overlaps = sum(
            to_numpy(xp.sum(backend.conj(self.previous[i]).mT @ weighted, axis=0))
            for i, weighted in apply_parts(pencil.mass.parts, local).items()
        )
        copies = abs(values[:, None] - values) <= 1e-7 * (abs(values) + pairs.unit)
        weights = abs(overlaps) ** 2
        chosen = linear_sum_assignment(weights @ copies + 1e-3 * weights, maximize=True)[1]
        # At a crossing any mixture is a mode: carry on with the one nearest to the last picture.
        nearest = np.conj(overlaps) * copies[chosen]
        nearest /= np.linalg.norm(nearest, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        self.previous = {i: c @ backend.asarray(nearest.T) for i, c in local.items()}
        return chosen
