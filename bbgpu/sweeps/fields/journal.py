"""What the solves within a function of batches have found, for `map_samples` to report."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bbgpu.spaces import Report

_open = threading.local()


class Journal:
    """The failures and the largest errors of a chunk's samples, and the memory of their factors."""

    def __init__(self, n_samples: int) -> None:
        self.reasons: dict[int, str] = {}
        self.residuals = np.zeros(n_samples)
        self.backward_errors = np.zeros(n_samples)
        self.fallbacks: tuple[str, ...] = ()
        self.bytes_each = 0

    def note(self, report: Report, reasons: dict[int, str], bytes_each: int) -> None:
        np.fmax(self.residuals, report.residual, out=self.residuals)
        np.fmax(self.backward_errors, report.backward_error, out=self.backward_errors)
        self.reasons = reasons | self.reasons
        self.fallbacks = tuple(dict.fromkeys(self.fallbacks + report.fallbacks))
        self.bytes_each = max(self.bytes_each, bytes_each)


def current(n_samples: int | None) -> Journal | None:
    """This thread's journal, if it has one for batches of this length."""
    journal = getattr(_open, "journal", None)
    return journal if journal and len(journal.residuals) == n_samples else None


@contextmanager
def recording(journal: Journal) -> Iterator[None]:
    before = getattr(_open, "journal", None)
    _open.journal = journal
    try:
        yield
    finally:
        _open.journal = before
