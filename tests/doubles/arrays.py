"""A test double of CuPy's dense and sparse arrays, over NumPy and SciPy.

It refuses implicit transfers, counts explicit ones, and offers only what the installed CuPy does.
"""

import functools
import operator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from . import installed


@dataclass
class Ledger:
    transfers: list = field(default_factory=list)  # sizes, in either direction
    calls: list = field(default_factory=list)
    faults: dict = field(default_factory=dict)
    free_bytes: int = 1 << 23

    def bulk(self, size):
        return sum(n >= size for n in self.transfers)

    def reset(self):
        self.__init__()


LEDGER = Ledger()


def inside(x):
    """The NumPy objects behind an argument. A host array among device ones is an error."""
    if isinstance(x, DeviceArray | DeviceSparse):
        return x._held
    if isinstance(x, np.ndarray) or scipy.sparse.issparse(x):
        raise TypeError(f"Unsupported type {type(x)}: an implicit transfer to the device")
    return type(x)(map(inside, x)) if type(x) in (list, tuple) else x


def outside(x):
    if isinstance(x, np.ndarray | np.generic):
        return DeviceArray(np.asarray(x))
    if scipy.sparse.issparse(x):
        return DeviceSparse(x)
    return tuple(map(outside, x)) if isinstance(x, tuple) else x


def on_device(function, real=None):
    def call(*args, **kwargs):
        if real is not None:
            installed.bind(real, *args, **kwargs)
        with np.errstate(all="ignore"):  # a GPU raises no floating point flags
            return outside(function(*inside(args), **{k: inside(v) for k, v in kwargs.items()}))

    return call


class _Double:
    def __init__(self, held):
        object.__setattr__(self, "_held", held)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real = self._real_member(name)
        value = getattr(self._held, name)
        if not callable(value):
            return outside(value)
        return on_device(value, _bound(real))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def get(self):
        LEDGER.transfers.append(self._held.size)
        return self._held.copy()


@functools.cache
def _bound(method):
    """Something with the signature that a method has after `self`."""
    if not (signature := installed.signature(method)):
        return None

    def shape():
        pass

    shape.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    return shape


class DeviceArray(_Double):
    __module__ = "cupy"
    __hash__ = None
    device = None

    def _real_member(self, name):
        return getattr(installed.real()[0]["cupy"].ndarray, name)

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if method == "at" and self.dtype.kind == "c":
            raise TypeError("cupy.add.at does not support complex types")
        return on_device(getattr(ufunc, method))(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        return on_device(function)(*args, **kwargs)

    def __getitem__(self, key):
        return outside(self._held[inside(key)])

    def __setitem__(self, key, value):
        self._held[inside(key)] = inside(value)

    def __len__(self):
        return len(self._held)

    def __iter__(self):
        return map(outside, self._held)


def _arithmetic(function, reflected=False):
    def method(self, other):
        if getattr(other, "__array_ufunc__", True) is None:
            return NotImplemented
        return on_device(function)(*((other, self) if reflected else (self, other)))

    return method


for _name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
    _function = getattr(operator, f"__{_name}__")
    setattr(DeviceArray, f"__{_name}__", _arithmetic(_function))
    setattr(DeviceArray, f"__r{_name}__", _arithmetic(_function, reflected=True))
    setattr(DeviceArray, f"__i{_name}__", _arithmetic(getattr(operator, f"__i{_name}__")))
for _name in ["lt", "le", "gt", "ge", "eq", "ne"]:
    setattr(DeviceArray, f"__{_name}__", _arithmetic(getattr(operator, _name)))
for _name in "neg", "abs", "invert":
    setattr(DeviceArray, f"__{_name}__", on_device(getattr(operator, _name)))
for _type in bool, int, float, complex:
    setattr(DeviceArray, f"__{_type.__name__}__", lambda self, t=_type: t(self._held))
DeviceArray.__format__ = lambda self, spec: format(self._held, spec)


class DeviceSparse(_Double):
    __module__ = "cupyx.scipy.sparse"
    __array_ufunc__ = None

    def _real_member(self, name):
        sparse = installed.real()[0]["cupyx.scipy.sparse"]
        if name in ("data", "indices", "indptr", "row"):  # set on instances
            return None
        return getattr(getattr(sparse, f"{self._held.format}_array"), name)

    def __setattr__(self, name, value):
        if name.startswith("_"):
            object.__setattr__(self, name, value)
        else:
            assert self._real_member(name).fset
            setattr(self._held, name, value)

    def __matmul__(self, other):
        result = outside(self._held @ inside(other))
        if isinstance(other, DeviceSparse) and LEDGER.faults.get("sparse product"):
            result._held.data[:] = 0
        return result

    def __add__(self, other):
        return outside(self._held + inside(other))
