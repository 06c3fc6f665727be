"""Eigenproblems, alone or in batches whose modes may be followed through crossings."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bbgpu.core.checks import check_choice, check_integer
from bbgpu.core.progress import progress
from bbgpu.core.types import Numbers
from bbgpu.solvers.eigen.pencil import Pencil
from bbgpu.spaces import Conditions
from bbgpu.sweeps.pencils import Pencils, Solved, Tracker
from bbgpu.sweeps.reduced.modes import ReducedModes
from bbgpu.systems.coordinates import constraint_residual
from bbgpu.systems.system import Forms, Grid


class Modes(Sequence):
    """`values`, `residuals`, and a field for each index. In a batch, index a sample first."""

    def __init__(self, values: np.ndarray, residuals: np.ndarray, items: list[Any]) -> None:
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
    K: Forms,
    M: Forms,
    k: int = 6,
    bc: Conditions = None,
    *,
    sigma: Numbers | None = None,
    method: str = "auto",
    track: bool = False,
) -> Modes:
    """k eigenpairs of K u = λ M u, ascending: the smallest, or those nearest `sigma`.

    The gradients of H(curl) and the rotated gradients of H(div) are left out; constants and
    harmonic fields stay, as zeros. If M is indefinite, the smallest are those of least modulus.

    Parameters
    ----------
    K, M : Form, or a nested list of forms and None
    k : int
    bc : conditions, optional
        With zero data. An array of Bloch phases makes a batch.
    sigma : number or 1-D array, optional
    method : {"auto", "saddle", "lobpcg", "reduced"}
        "reduced" solves a few samples of a smooth batch in full, and the rest in their span.
    track : bool
        In a batch, let each column follow one mode by its overlap.

    Returns
    -------
    Modes
        Of unit norm in M. For a batch, `values` has shape (samples, k).

    Raises
    ------
    SolveError
        If the problem needs a sigma, has fewer than k finite eigenvalues, or does not converge.
    ValueError
        If the space has fewer than k modes.

    Examples
    --------
    >>> V = bb.HCurl(bb.unit_square(4), 4)
    >>> modes = bb.eigs(bb.stiffness(V), bb.mass(V), 3, bb.Dirichlet())
    >>> (modes.values / np.pi**2).round(5).tolist()
    [1.0, 1.0, 2.0]
    """
    check_choice(method, ("auto", "saddle", "lobpcg", "reduced"))
    k = check_integer(k, "k", 1, 2**31)
    pencils, results = Pencils(K, M, bc, sigma), []
    batch, grid = pencils.batch, pencils.stiffness
    tracker = Tracker(grid) if track and batch else None
    spare = k + 2 if tracker else 0  # a followed mode may be overtaken by others
    known: dict[int, Solved] = {}
    with progress(batch or 0, "eigenproblems") as advance:
        if method == "reduced":
            for sample, solved in ReducedModes(pencils, k, spare):
                if sample or not spare:  # tracking starts from exactly k modes
                    known[sample] = solved
                    advance(1)
            method = "auto"
        for sample in range(batch or 1):
            pencil = pencils.at(sample, known[sample].scales if sample in known else None)
            if sample not in known:
                known[sample] = pencils.solve(pencil, k, spare if sample else 0, method)
                advance(1)
            results.append(_modes(grid, sample, pencil, known.pop(sample), tracker))
    if batch is None:
        return results[0]
    return Modes(
        np.stack([r.values for r in results]), np.stack([r.residuals for r in results]), results
    )


def _modes(
    grid: Grid, sample: int, pencil: Pencil, solved: Solved, tracker: Tracker | None
) -> Modes:
    pairs, fields = solved.pairs, []
    local = pencil.coordinates.expand(pairs.vectors)
    chosen = tracker.follow(pencil, pairs, local) if tracker else np.arange(len(pairs.values))
    for i in chosen.tolist():
        own = {j: c[:, :, i : i + 1] * 1.0 for j, c in local.items()}
        report = replace(
            solved.report,
            residual=float(pairs.residuals[i]),
            backward_error=float(pairs.backward_errors[i]),
            constraint_residual=constraint_residual(pencil.coordinates.constraints, own),
        )
        fields.append(grid.fields(own, report, sample))
    return Modes(pairs.values[chosen], pairs.residuals[chosen], fields)
