"""What the installed CuPy and nvmath-python really offer, for the test double to be held to."""

import ast
import functools
import importlib
import importlib.util
import inspect
from pathlib import Path


def available():
    return all(importlib.util.find_spec(name) for name in ("cupy", "nvmath"))


@functools.cache
def real():
    """These import without a driver."""
    names = "cupy", "cupy.linalg", "cupy.fft", "cupy.cuda.runtime", "cupyx", "cupyx.scipy.sparse"
    modules = {name: importlib.import_module(name) for name in names}
    roots = {
        name: Path(importlib.util.find_spec(name).origin).parent for name in ("cupyx", "nvmath")
    }
    return modules, roots


@functools.cache
def definition(path, name):
    """The syntax tree of a function or class in a file that needs CUDA libraries to import."""
    package, _, rest = path.partition("/")
    node = ast.parse((real()[1][package] / rest).read_text())
    for part in name.split("."):
        node = next(child for child in node.body if getattr(child, "name", None) == part)
    return node


def compiled(path, name, namespace):
    """The installed function itself, running on the given globals."""
    future = ast.parse("from __future__ import annotations").body
    exec(compile(ast.Module([*future, definition(path, name)], []), path, "exec"), namespace)
    return namespace[name]


@functools.cache
def parsed_signature(path, name):
    arguments = ast.parse(f"def f({ast.unparse(definition(path, name).args)}): pass").body[0].args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None"))


def members(path, name):
    """The fields of a dataclass or an enum."""
    nodes = ast.walk(definition(path, name))
    return {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


@functools.cache
def signature(function):
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # ufuncs, and some Cython functions
        return None


def bind(function, *args, **kwargs):
    if found := signature(function):
        found.bind(*args, **kwargs)
