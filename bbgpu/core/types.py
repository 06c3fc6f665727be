"""Names for the kinds of argument that users pass."""

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

from bbgpu_backends import Array

Name: TypeAlias = str | int
"""A named part of a mesh, or its tag."""

Predicate: TypeAlias = Callable[..., Array]
"""Takes arrays x, y and on a surface z, and returns booleans."""

Selection: TypeAlias = Name | Predicate | Array | Sequence["Selection"]
"""Triangles or edges: a name, a tag, a predicate, a list of these, a mask, or indices."""

Numbers: TypeAlias = complex | Array | Sequence["Numbers"]
"""A number, an array, or nested lists of numbers."""

FilePath: TypeAlias = str | os.PathLike[str]
