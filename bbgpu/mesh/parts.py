"""Named regions and boundaries."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bbgpu.core.caching import frozen
from bbgpu.core.types import Name

from .errors import MeshError


class Parts(Mapping[Name, np.ndarray]):
    """Parts by name. A named part of a file can also be reached by its tag, listed in `tags`."""

    def __init__(
        self, kind: str, parts: Mapping[Name, np.ndarray], tags: Mapping[int, Name] | None = None
    ) -> None:
        self.kind = kind
        self._parts = dict(parts)
        self.tags = dict(tags or {})
        frozen(list(parts.values()))

    def __getitem__(self, name: Name) -> np.ndarray:
        try:
            return self._parts[name if name in self._parts else self.tags[name]]  # type: ignore[index]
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

    def replaced(self, change: Callable[[np.ndarray], np.ndarray]) -> "Parts":
        return Parts(self.kind, {name: change(part) for name, part in self.items()}, self.tags)


class UnknownPart(MeshError, KeyError):
    """A name or tag that the mesh lacks. It is a KeyError too, so that `in` and `get` work."""

    __str__ = MeshError.__str__
