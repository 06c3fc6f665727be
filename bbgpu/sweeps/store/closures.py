"""Fingerprints of the code and data that a user's function can reach.

A checkpoint stores them, to notice a changed run. Nothing else looks inside a function.
"""

import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from bbgpu_backends import Backend, to_numpy

from ..study import UNPICKLABLE

PIECE_BYTES = 1 << 24  # of an array, hashed at a time
# A container with more members than this, or nested deeper, is hashed as one thing.
MOST_LEAVES = 64
DEEPEST_LEAF = 6
_LIBRARIES = tuple(sysconfig.get_path(x) for x in ("stdlib", "platstdlib", "purelib", "platlib"))


@functools.cache
def _is_installed(module: str | None) -> bool:
    """Whether a module is a library's, and not the user's own code,
    which changes from run to run.
    """
    if module is None or module == "__main__":
        return False
    if module.partition(".")[0] in ("bbgpu", "bbgpu_backends", *sys.stdlib_module_names):
        return True
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return path.startswith(_LIBRARIES) or "site-packages" in path


def _is_plain(value: object) -> bool:
    """Whether it is an object of the user's, whose attributes say what it is."""
    return type(value).__name__ == "SimpleNamespace" or not _is_installed(type(value).__module__)


def _names(code: CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)


def _cells(function: FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != CellType():  # which is empty
            yield name, cell.cell_contents


def _globals(function: FunctionType) -> dict[str, object]:
    if _is_installed(function.__globals__.get("__name__")):
        return {}
    names = sorted(_names(function.__code__) & function.__globals__.keys())
    return {name: function.__globals__[name] for name in names}


def _of_code(code: CodeType) -> tuple:
    """What code does, without its file, its lines and its own name."""
    constants = [_of_code(x) if isinstance(x, CodeType) else x for x in code.co_consts]
    return code.co_code, code.co_names, code.co_argcount, constants


def _members(value: Any) -> dict[str, object] | None:
    """The named parts of a function, a class, a dict or an object of the user's."""
    if isinstance(value, FunctionType):
        members = _globals(value) | dict(_cells(value))
        for name, module in list(members.items()):
            if isinstance(module, ModuleType) and not _is_installed(module.__name__):
                used = sorted(_names(value.__code__) & vars(module).keys())
                members[name] = {attribute: getattr(module, attribute) for attribute in used}
        defaults = value.__defaults__, value.__kwdefaults__
        return members | {"<code>": _of_code(value.__code__), "<defaults>": defaults} | vars(value)
    if isinstance(value, MethodType):
        return {"<self>": value.__self__, "<code>": value.__func__}
    if isinstance(value, functools.partial):
        return {"<code>": value.func, "<arguments>": value.args} | value.keywords
    if isinstance(value, property | staticmethod | classmethod):
        return {"<code>": value.fget if isinstance(value, property) else value.__func__}
    if isinstance(value, type):
        if _is_installed(value.__module__):
            return None
        kept = {k: x for k, x in vars(value).items() if k[:2] != "__" or callable(x)}
        return kept | {"<bases>": value.__bases__}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"<keys>": list(value)} | dict(value)
    if hasattr(value, "__wrapped__") and callable(value):
        return {"<code>": value.__wrapped__}
    if _is_plain(value) and type(value).__base__ is object and hasattr(value, "__dict__"):
        return {"<class>": type(value)} | vars(value)
    return None


def _contents(value: Any) -> Iterator[object]:
    """Yield what a value consists of: bytes, and the objects within it."""
    if value is None or isinstance(value, str | bytes | int | float | complex | range | Backend):
        yield repr(value).encode()
    elif hasattr(value, "dtype") and hasattr(value, "ndim") and not isinstance(value, type):
        yield from _of_array(value)
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, set | frozenset):
        yield from sorted(_hashed(item, {}) for item in value)
    else:
        yield from _of_object(value)


def _of_object(value: Any) -> Iterator[object]:
    """Yield an object's named parts, or else what it would be pickled as."""
    members = _members(value)
    if members is not None:
        yield from members.items()
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, type | ModuleType):
        yield value.__name__
    else:
        try:
            parts = value.__reduce_ex__(4)
        except UNPICKLABLE:  # a lock, a file or the like, which is known only by its kind
            return
        if isinstance(parts, str):
            yield parts
        else:
            yield from (list(x) if isinstance(x, Iterator) else x for x in parts[1:])


def _of_array(value: Any) -> Iterator[object]:
    array = to_numpy(value)
    if not isinstance(array, np.ndarray):  # it is sparse
        yield from (array.shape, *(getattr(array.tocoo(), x) for x in ("row", "col", "data")))
    elif array.dtype.hasobject:
        yield array.tolist()
    else:
        yield f"{array.dtype}{array.shape}".encode()
        rows = np.atleast_1d(array)
        step = max(1, PIECE_BYTES // max(1, rows[:1].nbytes))
        yield from (rows[i : i + step].tobytes() for i in range(0, len(rows), step))


def _hashed(value: object, seen: dict[int, tuple[object, bytes]]) -> bytes:
    """Hash a value recursively.

    `seen` keeps its objects alive, so that no address is used twice.
    """
    if id(value) not in seen:
        seen[id(value)] = value, b"itself"
        digest = hashlib.sha256(type(value).__name__.encode())
        for part in _contents(value):
            digest.update(part if isinstance(part, bytes) else _hashed(part, seen))
        seen[id(value)] = value, digest.digest()
    return seen[id(value)][1]


def fingerprints(named: Mapping[str, object]) -> dict[str, str]:
    """A hash for each variable that these can reach, by its path. Addresses do not count."""
    result = dict[str, str]()
    seen = dict[int, tuple[object, bytes]]()
    opened = list[object]()
    waiting = [(name, x, 0) for name, x in named.items()]
    for path, value, depth in waiting:
        members = _members(value) if depth < DEEPEST_LEAF else None
        if any(value is other for other in opened):
            result[path] = "seen"
        elif members and len(members) <= MOST_LEAVES:
            opened.append(value)
            waiting += [(f"{path}.{name}", x, depth + 1) for name, x in members.items()]
            result[path] = "opened"
        else:
            try:
                result[path] = _hashed(value, seen).hex()[:16]
            except RecursionError:
                result[path] = type(value).__name__
    return result
