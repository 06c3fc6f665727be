"""The choice of a way to the modes of a batch: in a span, in lockstep, or one by one."""

from collections.abc import Iterator

import numpy as np

from ..study import Outcome
from .pencils import Pencils, Spectrum
from .snapshots import Snapshots
from .together import Together, sample_of

FEWEST_FOR_REDUCED = 24


def single_method(method: str) -> str:
    """That of a sample which is solved alone."""
    return "auto" if method in ("reduced", "direct") else method


class Ways:
    def __init__(
        self, pencils: Pencils, k: int, spare: int, method: str, samples: np.ndarray, count: float
    ) -> None:
        """About `count` samples are to be solved, of which these are the first."""
        # Ends and middles tend to be special, as on a path through the Brillouin zone.
        first = samples[[int(0.41 * len(samples)), 0, -1]]
        is_forced = method == "reduced"
        self.together = together = Together(pencils, k, spare, single_method(method), first)
        self.snapshots: Snapshots | None = None
        may_reduce = is_forced or (method == "auto" and count >= FEWEST_FOR_REDUCED)
        if may_reduce and together.is_prepared and together.verdict.can_batch:
            self.snapshots = Snapshots(together, is_forced)

    def solve(
        self, samples: np.ndarray, pool: np.ndarray, count: float, window: int | None
    ) -> Iterator[Spectrum | Outcome]:
        """But for snapshots, a `window` of samples is finished before the next is begun."""
        while len(samples):
            some = samples[:window]
            done = [-1]
            for result in (
                self.snapshots.solve(some, pool, count, samples) if self.snapshots else ()
            ):
                done.append(sample_of(result))
                yield result
            yield from (result for result, _ in self.together.solve(np.setdiff1d(some, done)))
            samples = np.setdiff1d(samples[len(some) :], done)
