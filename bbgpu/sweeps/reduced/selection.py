"""Where the samples lie among each other, judged from a few of the numbers that define them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from bbgpu.calculus.batched.summands import batches_in
from bbgpu.calculus.coefficients import Evaluable
from bbgpu.core.batch import Batch, Formula
from bbgpu.forms.algebra import AffineSum
from bbgpu.forms.varying import Varying
from bbgpu.spaces import Periodic
from bbgpu.spaces.conditions import Condition

# So many entries of each batch serve as features.
ENTRIES = 96
# The principal components are taken from so many samples.
MOST_SEEN = 192
MOST_DIRECTIONS = 32
# In radii of the whole set: a circle has about this length.
LONGEST_PATH = 6


def features(sums: Iterable[AffineSum], conditions: Sequence[list[Condition]]) -> list[np.ndarray]:
    """Collect arrays with a row for each sample: weights, phases,
    and some entries of each batch.
    """
    arrays: list[np.ndarray] = []
    for weight, x in (term for one in sums for term in one.terms):
        arrays += [weight[:, None]] if isinstance(weight, np.ndarray) else []
        arrays += x.features(ENTRIES) if isinstance(x, Varying) else []
    for condition in (c for bc in conditions for c in bc if c.batch):
        if isinstance(condition, Periodic):
            arrays.append(condition.phases[:, None])
        else:
            for x in batches_in(list(vars(condition).values())):
                arrays += _features_of(x)
    return arrays


def _features_of(x: object) -> list[np.ndarray]:
    if isinstance(x, Formula):
        return [array for operand in batches_in(x.operands) for array in _features_of(operand)]
    return [x.features(ENTRIES)] if isinstance(x, Batch) else cast(Evaluable, x).features(ENTRIES)


def _standard(array: np.ndarray) -> np.ndarray:
    """Make features real, centred and of unit spread. A positive one counts by its logarithm."""
    x = np.hstack([array.real, array.imag]) if np.iscomplexobj(array) else array * 1.0
    finite = np.isfinite(x)
    x = np.where(finite, x, x[finite.argmax(axis=0), np.arange(x.shape[1])])
    x = x[:, np.isfinite(x).all(axis=0)]
    if x.size and ((x > 0).all() or (x < 0).all()):
        x = np.log(abs(x))
    centred = (x - x[0]) - (x - x[0]).mean(axis=0)
    spread = np.linalg.norm(centred) / len(x) ** 0.5
    return centred / spread if spread > 1e-14 * abs(x).max(initial=0) else x[:, :0]


class SampleSelector:
    """Places the samples by principal components of their features, and picks distant ones.

    `dimension` is about the number of independent ways in which the samples differ.
    """

    def __init__(self, arrays: list[np.ndarray], n_samples: int) -> None:
        self.arrays = arrays
        self.n_samples = n_samples
        self.seen = np.sort(np.random.default_rng(0).permutation(n_samples)[:MOST_SEEN])
        places = self._standardized(self.seen)
        squares = np.linalg.eigvalsh(places.T @ places)
        self.dimension = int(np.count_nonzero(squares > 1e-3 * squares[-1]))
        # Samples that follow a short path have one parameter, however it bends.
        length = np.linalg.norm(np.diff(places, axis=0), axis=1).sum()
        radius = np.linalg.norm(places, axis=1).max()
        self.is_path = length <= min(LONGEST_PATH, n_samples / 4) * radius
        if self.is_path:
            self.dimension = min(self.dimension, 1)

    def _standardized(self, samples: np.ndarray) -> np.ndarray:
        return np.hstack(
            [np.zeros((len(samples), 1)), *(_standard(x[samples]) for x in self.arrays)]
        )

    @cached_property
    def places(self) -> np.ndarray:
        """The coordinates of all samples, which only a batch that is reduced needs."""
        samples = np.arange(self.n_samples)
        if self.is_path:
            return samples[:, None] * 1.0
        places = self._standardized(samples)
        directions = np.linalg.eigh(places[self.seen].T @ places[self.seen])[1]
        return places @ directions[:, -MOST_DIRECTIONS:]

    def distances(self, samples: np.ndarray, others: np.ndarray) -> np.ndarray:
        a = self.places[samples]
        b = self.places[others]
        return (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T

    def farthest(self, samples: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
        """Pick samples greedily, each as far as can be from the known ones and from those
        before.
        """
        places = self.places[samples]
        gaps = ((places - places.mean(axis=0)) ** 2).sum(axis=1) + 1e9
        for other in self.places[known]:
            gaps = np.minimum(gaps, ((places - other) ** 2).sum(axis=1))
        chosen: list[int] = []
        while len(chosen) < min(count, len(samples)):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((places - places[chosen[-1]]) ** 2).sum(axis=1))
            gaps[chosen] = -1
        return samples[chosen]
