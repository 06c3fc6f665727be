"""Multifrontal factorizations of chunks, which hand their memory on to each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue

import numpy as np

from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu_backends import SolverChain

from .multifrontal import Multifrontal


class FactorPool:
    """Reuses the memory of factors that are done with, since mapping it anew is slow.

    Several threads may use it at once.
    """

    def __init__(self, chain: SolverChain) -> None:
        self.chain = chain
        self._idle: SimpleQueue[Multifrontal] = SimpleQueue()

    @contextmanager
    def _inverse(self, operator: Operator) -> Iterator[Multifrontal]:
        try:
            spare = self._idle.get_nowait()
        except Empty:
            spare = None
        inverse = Multifrontal(operator, spare)
        yield inverse
        self._idle.put(inverse)

    @contextmanager
    def factorize(self, operator: Operator) -> Iterator[Factorization]:
        """Factorize all samples of an operator. The factors last until the block ends."""
        with self._inverse(operator) as inverse:
            yield Factorization(operator, [inverse], self.chain)

    def negative_eigenvalues(self, operator: Operator) -> np.ndarray:
        """Count them for each sample of a Hermitian operator. It is -1 where a pivot vanishes."""
        with self._inverse(operator) as inverse:
            return inverse.negative_pivots()
