"""When a device runs out of memory: smaller chunks, and in the end the host."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bbgpu_backends import HOST, Backend, SolveError, to_numpy
from bbgpu_backends.errors import announce_fallback, logger
from bbgpu_backends.memory import is_short_of_device_memory, smaller_chunks

Value = TypeVar("Value")
Parameters = ParamSpec("Parameters")
HALVINGS = (0, 1, 2, 4)  # of the chunks, in one try after another
SPILLED = "the GPU's memory is too small for this, even in small chunks; using the CPU"
SHORT_OF_MEMORY = "the GPU ran out of memory; using smaller chunks"
ON_NO_DEVICE = ("bbgpu.mesh", "bbgpu.bernstein")  # these keep what they send in their caches


def _is_ours(value: object) -> bool:
    module = type(value).__module__
    return module.startswith("bbgpu.") and not module.startswith(ON_NO_DEVICE)


def on_host(value: Any, memo: dict[int, Any] | None = None) -> Any:
    """Copy forms, spaces, fields or what holds them to the host.

    Meshes and functions are shared.
    """
    memo = {} if memo is None else memo
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, Backend):
        return HOST
    if type(value).__module__.startswith("cupy"):
        return memo.setdefault(id(value), to_numpy(value))
    if isinstance(value, list | tuple):
        items = [on_host(item, memo) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if type(value) is dict:
        return {key: on_host(item, memo) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return functools.partial(
            value.func, *on_host(value.args, memo), **on_host(value.keywords, memo)
        )
    if not (_is_ours(value) and hasattr(value, "__dict__")):
        return value
    other = memo[id(value)] = object.__new__(type(value))
    state = {name: x for name, x in vars(value).items() if name != "_cache"}
    vars(other).update(on_host(state, memo))
    if hasattr(other, "has_spilled") and other.backend is not value.backend:
        other.has_spilled = True
    return other


def _spaces(value: object) -> Iterator[Any]:
    """Yield the spaces of forms, loads, fields and their derivatives,
    also within lists and dicts.
    """
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _spaces(item) if not np.isscalar(item) else ()
    elif _is_ours(value):
        for space in getattr(value, "spaces", None) or [getattr(value, "space", value)]:
            yield from [space] * hasattr(space, "has_spilled")


def on_one_backend(value: Value) -> Value:
    """Move all parts of a problem to the host, if one of them had to go there."""
    spaces = list(_spaces(value))
    is_split = any(V.has_spilled for V in spaces) and any(V.backend is not HOST for V in spaces)
    return on_host(value) if is_split else value


def spilling(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
    """Decorate a function to try smaller chunks, and then the host, when the device's memory runs
    out.

    The function takes spaces, forms or fields, and must change none of them.
    """

    @functools.wraps(function)
    def guarded(*arguments: Any, **options: Any) -> Value:
        """Call the function, and again in less memory for as long as the device runs out of it."""
        arguments, options = on_one_backend((arguments, options))
        if all(space.backend is HOST for space in _spaces((arguments, options))):
            return function(*arguments, **options)
        for halvings in HALVINGS:
            try:
                with smaller_chunks(halvings):
                    return function(*arguments, **options)
            except (MemoryError, SolveError) as error:
                if not is_short_of_device_memory(error) or options.get("out") is not None:
                    raise
            logger.warning(SHORT_OF_MEMORY)
        announce_fallback(SPILLED)
        arguments, options = on_host((arguments, options))
        return function(*arguments, **options)

    return guarded
