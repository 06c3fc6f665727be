"""Named regions and boundaries."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bbgpu_backends import Array

from .errors import MeshError

Name = str | int


class Parts(Mapping[Name, Array]):
    """Parts by name. A named part of a file can also be reached by its tag, listed in `tags`."""

    def __init__(
        self, kind: str, parts: Mapping[Name, Array], tags: Mapping[int, Name] | None = None
    ) -> None:
        self.kind, self._parts, self.tags = kind, dict(parts), dict(tags or {})

    def __getitem__(self, name: Any) -> Array:
        try:
            return self._parts[name if name in self._parts else self.tags[name]]
        except (KeyError, TypeError):
            known = ", ".join(map(repr, self._parts)) or "none"
            raise UnknownPart(f"unknown {self.kind} {name!r}; the mesh has: {known}") from None

    def __iter__(self) -> Iterator[Name]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        counts = ", ".join(f"{name!r}: {len(part)}" for name, part in self.items())
        return f"<{self.kind} sizes {{{counts}}}>"

    def replaced(self, change: Any) -> "Parts":
        return Parts(self.kind, {name: change(part) for name, part in self.items()}, self.tags)

    def union(self, names: Any) -> Array:
        """One part, or a list of them joined."""
        if not isinstance(names, list | tuple | set | frozenset):
            return self[names]
        empty = np.zeros((0,) if self.kind == "region" else (0, 2), np.int32)
        return np.concatenate([empty, *map(self.union, names)])


class UnknownPart(MeshError, KeyError):
    """Also a KeyError, so that `in` and `get` work as on any mapping."""

    __str__ = MeshError.__str__
