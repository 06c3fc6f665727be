"""Eigenproblems, alone or in batches whose modes may be followed through crossings."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bbgpu.core.checks import check_choice, check_integer
from bbgpu.core.spill import on_one_backend
from bbgpu.core.types import FilePath, Numbers
from bbgpu.spaces import Conditions, Field
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.modes.eigenproblem import Eigenproblem, Spectrum
from bbgpu.sweeps.modes.result import ModeResults, swept
from bbgpu.sweeps.modes.study import ModeStudy
from bbgpu.sweeps.outputs import Output, check_outputs
from bbgpu.sweeps.store.result import Sweep
from bbgpu.systems.system import Forms


class Modes(ModeResults):
    """Eigenpairs: `values`, `residuals`, and a field for each index.

    In a batch, index a sample first.
    """

    quantities = ("values",)

    def __init__(self, values: np.ndarray, residuals: np.ndarray, items: list[Any] | Sweep) -> None:
        super().__init__(items)
        self.values = values
        self.residuals = residuals

    def numbers(self) -> np.ndarray:
        return self.values

    def shapes(self) -> list[Field | None]:
        return [u[0] if isinstance(u, tuple) else u for u in self]

    def __repr__(self) -> str:
        if self.values.ndim == 2:
            return f"<Modes: {self.values.shape[1]} at each of {len(self)} samples>"
        return f"<Modes: {np.array2string(self.values, precision=8, threshold=12)}>"


class EigenStudy(ModeStudy[Modes]):
    """The sweep behind `eigs`, whose samples are `Modes`."""

    def as_result(self, spectrum: Spectrum) -> Modes:
        return Modes(spectrum.values.copy(), spectrum.residuals.copy(), self.fields(spectrum))


def eigs(
    K: Forms,
    M: Forms,
    k: int = 6,
    bc: Conditions = None,
    *,
    sigma: Numbers | None = None,
    method: str = "auto",
    track: bool = False,
    outputs: Mapping[str, Output] | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    parameters: Mapping[str, Iterable] | None = None,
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
    method : {"auto", "saddle", "lobpcg", "direct", "reduced"}
        In a batch, "auto" finds modes in the span of a few samples' where a count shows that none
        is missing. "direct" never does. "reduced" does so also where there is no count.
    track : bool
        In a batch, let each column follow one mode, with its sign or phase.
    outputs : dict, optional
        By name: a function of one sample's modes, or a load to apply to each mode.
    executor, checkpoint, parameters : optional
        As in `sweep`.

    Returns
    -------
    Modes
        Of unit norm in M. For a batch, `values` has shape (samples, k), and is NaN where
        a sample failed. It has `outputs`, `ok`, `reasons` and the exports of a sweep.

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
    check_choice(method, ("auto", "saddle", "lobpcg", "direct", "reduced"))
    K, M, outputs = on_one_backend((K, M, outputs))
    k = check_integer(k, "k", 1, 2**31)
    eigenproblem = Eigenproblem(K, M, bc, sigma)
    study = EigenStudy(
        eigenproblem, eigenproblem.batch or 1, k, method, track, check_outputs(outputs)
    )
    sweep = swept(study, labelled(parameters, study.n_samples), executor, checkpoint)
    if eigenproblem.batch is not None:
        return Modes(sweep.outputs["values"], sweep.table.notes["residuals"].array, sweep)
    modes = sweep[0]
    modes.sweep = Sweep(sweep.table, None)
    return modes
