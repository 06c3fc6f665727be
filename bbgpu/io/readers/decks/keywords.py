"""An Abaqus file as a list of keywords, each with its options and its data."""

import re
from pathlib import Path
from typing import NamedTuple

from ...scanning import name_from
from .includes import with_includes

INCLUDE = (
    rb"(?im)^[ \t]*(?:\*include[ \t]*|(?=\*(?:node|element|nset|elset)\b))"
    rb"([^\n]*?),[ \t]*input[ \t]*=([^,\n]*)"
)


class Keyword(NamedTuple):
    """One keyword's line, and the data lines that follow it."""

    name: str  # in lower case, and without spaces
    options: dict[str, str]
    body: bytes

    @property
    def rows(self) -> list[list[str]]:
        lines = [line for line in name_from(self.body).splitlines() if line.strip(", \t")]
        return [[x.strip().strip('"') for x in line.split(",") if x.strip()] for line in lines]


def _input_last(found: re.Match[bytes]) -> bytes:
    return found[1] + found[3] + found[2]


def keywords(data: bytes, path: Path) -> list[Keyword]:
    """Split a deck at its keywords, after inserting included files and removing comments."""
    data = re.sub(
        rb"(?im)^([ \t]*\*\w[^\r\n]*?)(,[ \t]*input[ \t]*=[^,\r\n]*)([^\r\n]*)", _input_last, data
    )
    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", with_includes(data, path, INCLUDE))
    # A keyword's line goes on if it ends in a comma, and the next one has options.
    parts = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n]*=))*.*)", text)
    found = []
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        name, *options = re.findall(r'(?:"[^"]*"|[^,])+', name_from(line)) or [""]
        pairs = (x.partition("=") for x in options)
        given = {"".join(key.lower().split()): value.strip().strip('"') for key, _, value in pairs}
        found.append(Keyword("".join(name.lower().split()), given, body))
    return found
