"""Which strategies a batch gets. The choice counts operations, and never reads a clock."""

import numpy as np

from .cascade import Cascade
from .direct import BatchedStrategy, SequentialStrategy
from .problem import BatchProblem, Data, Strategy, Workload
from .reduced import ReducedStrategy

FEWEST_FOR_REDUCED = 24  # samples: three steps of snapshots


def choose_strategy(
    problem: BatchProblem[Data], method: str, samples: np.ndarray, workload: Workload
) -> Cascade[Data]:
    """List the strategies for the user's `method`, from the fastest to the safest.

    `samples` are the first that will be solved.
    """
    direct: list[Strategy[Data]] = [BatchedStrategy(problem), SequentialStrategy(problem)]
    if method not in ("auto", "reduced", "dense"):
        return Cascade(problem, direct)
    affine = problem.affine_strategy(method, workload.expected)
    if affine:
        return Cascade(problem, [affine, *direct])
    is_forced = method == "reduced"
    if is_forced or workload.expected >= FEWEST_FOR_REDUCED:
        model = problem.reduced_model(is_forced) if problem.prepare(samples) else None
        if model:
            reduced = ReducedStrategy(model, Cascade(problem, direct), is_forced)
            return Cascade(problem, [reduced, *direct])
    if method != "auto" and problem.n_samples > 1:
        problem.chain.record(f"{method}: the samples have too little in common")
    return Cascade(problem, direct)
