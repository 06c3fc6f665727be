"""The emulated device as tests see it: its counts, its memory, and faults to inject."""

import collections
import contextlib
import ctypes
import functools
import gc
import re
import sys
import time
import types
from typing import NamedTuple

import cupy
import numpy as np

from . import native

PLENTY = 8 << 30
LETTERS = {"s": "f", "d": "d", "c": "F", "z": "D"}  # BLAS's, and NumPy's
DATA_TYPES = {0: "f", 1: "d", 4: "F", 5: "D"}


class State(ctypes.Structure):
    names = "launches uploads uploaded_bytes downloads downloaded_bytes waits"
    names += " busy_nanoseconds allocated peak capacity"
    _fields_ = [(name, ctypes.c_long) for name in names.split()]


class Counts(NamedTuple):
    launches: int  # of kernels, copies within the device, and library calls
    synchronizations: int  # downloads, and explicit waits
    uploads: int
    uploaded_bytes: int
    downloaded_bytes: int
    peak_bytes: int
    host_seconds: float  # of this thread, without the device's share


class Device:
    def __init__(self):
        self.state = State.in_dll(native.load_driver(), "emulator_state")
        self.calls, self.faults, self.start = collections.Counter(), {}, time.thread_time_ns()

    def reset(self):
        """The counts, and the peak of the memory."""
        cupy.get_default_memory_pool().free_all_blocks()
        for name in State.names.split()[:7]:
            setattr(self.state, name, 0)
        self.calls.clear()
        self.state.peak, self.start = self.state.allocated, time.thread_time_ns()

    def limit_memory(self, more=PLENTY):
        """To so many bytes beyond those in use."""
        self.fillers = []
        if more < PLENTY:
            gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        self.state.capacity = self.state.allocated
        for power in range(30, 8, -1):  # the gaps in the pool's blocks would be more to use
            with contextlib.suppress(MemoryError):
                while more == 0:
                    self.fillers.append(cupy.cuda.alloc(2**power))
        self.state.capacity = self.state.allocated + int(more)

    def counts(self):
        state = self.state
        host = time.thread_time_ns() - self.start - state.busy_nanoseconds
        launches, waits = state.launches + self.calls.total(), state.downloads + state.waits
        transfers = state.uploads, state.uploaded_bytes, state.downloaded_bytes
        return Counts(launches, waits, *transfers, state.peak, round(host / 1e9, 4))

    @contextlib.contextmanager
    def working(self):
        """The time within this is the device's."""
        busy, start = self.state.busy_nanoseconds, time.thread_time_ns()
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.state.busy_nanoseconds = busy + time.thread_time_ns() - start


DEVICE = Device()


def library_call(name, function):
    @functools.wraps(function)
    def call(*arguments, **options):
        DEVICE.calls[name] += 1
        with DEVICE.working():
            return function(*arguments, **options)

    return call


def replace_module(name, calls, **others):
    """Handles and buffers need nothing here, so their functions are made up when asked for."""

    def made_up(member):
        if re.search("[bB]ufferSize|^create$|Descr$", member) and "estroy" not in member:
            return lambda *_: 8
        if re.match(r"set|(spGEMM_)?destroy", member):
            return lambda *_: None
        if member.isupper():
            return 0
        raise AttributeError(f"the emulator has no {name}.{member}")

    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update({key: library_call(key, x) for key, x in calls.items()}, **others)
    module.__getattr__ = made_up
    package, _, last = name.rpartition(".")
    setattr(sys.modules[package], last, module)


# The device's memory is the host's, so NumPy can look at it.


def vector(pointer, n, dtype="i"):
    size = int(n) * np.dtype(dtype).itemsize
    return np.frombuffer(
        (ctypes.c_char * size).from_address(pointer) if size else bytearray(), dtype
    )


def store(pointer, values, dtype="i"):
    vector(pointer, len(values), dtype)[:] = values


def matrices(pointer, shape, leading, dtype, count=1, stride=0):
    """(count, rows, columns), each stored by columns."""
    (rows, columns), item = shape, np.dtype(dtype).itemsize
    assert leading >= max(rows, 1), "the leading dimension is too small"
    flat = vector(pointer, stride * (count - 1) + leading * (columns - 1) + rows, dtype)
    strides = stride * item, item, leading * item
    return np.lib.stride_tricks.as_strided(flat, (count, rows, columns), strides)


def viewed(array):
    if not array.size:
        return np.empty(array.shape, array.dtype)
    block = array.data.mem
    memory = vector(block.ptr, block.size, "u1")
    return np.ndarray(array.shape, array.dtype, memory, array.data.ptr - block.ptr, array.strides)


def placed(values, order="C"):
    """A result that a library writes on the device, so no upload."""
    array = cupy.empty(values.shape, values.dtype, order)
    viewed(array)[...] = values
    return array
