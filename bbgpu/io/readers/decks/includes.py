"""A deck's text, with the files that it includes."""

import re
from pathlib import Path

from bbgpu.mesh import MeshError

from ...scanning import name_from, plain_text
from ...source import beside, contents, required

MOST_FILES = 1000


def with_includes(data: bytes, path: Path, pattern: bytes) -> bytes:
    """Insert the included files. The pattern's first group stays, and its second names a file."""
    count = 0

    def expanded(text: bytes, chain: tuple[Path, ...]) -> bytes:
        def included(found: re.Match[bytes]) -> bytes:
            nonlocal count
            name = name_from(found[2]).strip("\"'")
            count = count + 1
            other = (beside(chain[-1], name) or required(path, name)).resolve()
            if other in chain or count > MOST_FILES:
                raise MeshError(f"{name!r} includes itself, or more than {MOST_FILES} files")
            return found[1] + b"\n" + expanded(contents(other), (*chain, other)) + b"\n"

        return re.sub(pattern, included, plain_text(text, None))

    return expanded(data, (path.resolve(),))
