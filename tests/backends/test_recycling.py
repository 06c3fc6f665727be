"""Buffers that the chunks of a job hand on."""

import numpy as np

from bbgpu_backends import HOST
from bbgpu_backends.recycling import SMALLEST, _buffers, recycling


def test_memory_is_reused_only_when_its_last_view_is_gone():
    with recycling():
        first = HOST.empty((SMALLEST, 2))
        address, view = first.ctypes.data, first.T[1, ::2]
        del first
        second = HOST.empty((SMALLEST, 2))
        assert not np.shares_memory(second, view) and address % 64 == 0
        del view
        assert HOST.empty(SMALLEST, np.complex128).ctypes.data == address
    del second
    assert not _buffers.idle


def test_buffers_that_fit_nothing_do_not_pile_up(monkeypatch):
    monkeypatch.setattr("bbgpu_backends.recycling.MOST_IDLE", 40 * SMALLEST)
    with recycling():
        for size in range(1, 30):
            HOST.empty(size * SMALLEST, np.uint8)
        assert 0 < sum(map(len, _buffers.idle)) <= 69 * SMALLEST
