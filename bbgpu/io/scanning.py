"""Text as people save it, and numbers from text or bytes, with the place of any fault."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bbgpu.mesh import MeshError

from .decimals import parsed

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
UNMARKED = [(rb"([\t-~]\x00){48}", "utf-16-le"), (rb"(\x00[\t-~]){48}", "utf-16-be")]
FORTRAN = re.compile(rb"(?<=[\d.])[dD](?=[+-]?\d)")  # an exponent


def without_encoding(data: bytes) -> bytes:
    """Wide text as UTF-8 without a byte-order mark. Everything else is left as it is."""
    encodings = [name for mark, name in MARKS if data.startswith(mark)]
    encodings += [name for start, name in UNMARKED if re.match(start, data)]
    if encodings:
        try:
            data = data.decode(encodings[0]).encode()
        except UnicodeError:
            raise MeshError(f"the file is not valid {encodings[0]}, and may be truncated") from None
    return data.removeprefix(codecs.BOM_UTF8)


def plain_text(data: bytes, comment: bytes | None = b"#") -> bytes:
    """Give text Unix line ends, and remove its comments. Lines keep their numbers."""
    if b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    return re.sub(comment + rb"[^\n]*", b"", data) if comment and comment in data else data


def name_from(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeError:
        try:
            return raw.decode("cp1252").strip()
        except UnicodeError:
            return raw.decode("latin-1").strip()


def tree(data: bytes) -> ElementTree.Element:
    if b"<!ENTITY" in data:
        raise MeshError("the XML defines entities, which no mesh needs")
    try:
        return ElementTree.fromstring(name_from(data))
    except ElementTree.ParseError as error:
        raise MeshError(f"the XML is damaged or truncated: {error}") from None


def line_of(data: bytes, position: int) -> str:
    return f"line {data.count(10, 0, position) + 1}"


def numbers(
    text: bytes, what: str, source: bytes, dtype: type = float, start: int = 0
) -> np.ndarray:
    """All numbers in `text`, which came from `source` at or after `start`."""
    if not text or text.isspace():
        return np.zeros(0, dtype)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older NumPy only warns, and stops early
            return parsed(text, dtype)
    except (ValueError, DeprecationWarning):
        pass
    if dtype is float and FORTRAN.search(text):
        return numbers(FORTRAN.sub(rb"e", text), what, source, dtype, start)
    for token in text.split():
        try:
            dtype(token.replace(b"_", b"?"))
        except ValueError:
            found = re.compile(rb"(?<!\S)" + re.escape(token)).search(source, start)
            place = f"{line_of(source, found.start())}: " if found else ""
            kind = "a number" if dtype is float else "an integer"
            raise MeshError(f"{place}{name_from(token[:40])!r} in {what} is not {kind}") from None
    raise MeshError(f"{what} hold something that is not a number")


def rows_of_numbers(
    lines: list[bytes], what: str, source: bytes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers of lines of any lengths, and each line's start and count among them."""
    text = b"\n".join([b"", *lines, b""])
    values = numbers(text, what, source)
    codes = np.frombuffer(text, np.uint8)
    words = np.flatnonzero((codes[:-1] <= 32) & (codes[1:] > 32))
    if len(words) != len(values):
        raise MeshError(f"{what} hold numbers that are not set apart")
    bounds = np.searchsorted(words, np.flatnonzero(codes == 10))
    return values, bounds[:-1], np.diff(bounds)


def filled_lines(text: bytes) -> list[bytes]:
    return re.findall(rb"\S[^\n]*", text)


def table(lines: list[bytes], width: int, what: str, source: bytes) -> np.ndarray:
    """The first numbers of each line."""
    values, starts, counts = rows_of_numbers(lines, what, source)
    if (counts < width).any():
        raise MeshError(f"row {counts.argmin() + 1} of {what} is cut short: is the file truncated?")
    return values[starts[:, None] + np.arange(width if len(lines) else 0)].reshape(-1, width)


def counted(lines: list[bytes], count: float, what: str) -> list[bytes]:
    if len(lines) != count:
        raise MeshError(
            f"{count:,.0f} of {what} are announced, but {len(lines):,} follow: the file is "
            f"truncated, or a count is wrong"
        )
    return lines


def indexer(tags: np.ndarray, what: str) -> Callable[[np.ndarray], np.ndarray]:
    """Make the map from a file's numbers for nodes or elements, with any gaps and order, to
    positions.
    """
    if len(tags) and tags[-1] == len(tags) and np.array_equal(tags, np.arange(1, len(tags) + 1)):
        order = None
        ascending = None
    else:
        order = np.argsort(tags)
        ascending = tags[order]
        if not len(tags) or not np.diff(ascending).all():
            raise MeshError(f"there is no {what}, or two have one number")

    def index(given: np.ndarray) -> np.ndarray:
        if order is None or ascending is None:
            places = given - 1
            if not given.size or 0 <= places.min() <= places.max() < len(tags):
                return places
            unknown = (places < 0) | (places >= len(tags))
        else:
            places = np.searchsorted(ascending, given).clip(max=len(tags) - 1)
            unknown = ascending[places] != given
            if not unknown.any():
                return order[places]
        raise MeshError(f"{what} {given[unknown][0]} is used, but is not defined")

    return index


def integers(values: np.ndarray, what: str) -> np.ndarray:
    if (
        values.dtype.kind == "f"
        and not ((values == np.round(values)) & (abs(values) < 2**53)).all()
    ):
        raise MeshError(f"{what} hold a value that is not an integer")
    return values.astype(np.int64, copy=False)


class Stream:
    """Typed values from bytes, or from numbers already read from text. Sizes are checked first."""

    def __init__(
        self, source: bytes | np.ndarray, what: str, position: int = 0, order: str = "<"
    ) -> None:
        self.is_text = not isinstance(source, bytes)
        self.buffer: Any = source.view(np.uint8) if isinstance(source, np.ndarray) else source
        self.stored = source.dtype if isinstance(source, np.ndarray) else None
        self.what = what
        self.position = position
        self.order = order

    def dtype(self, code: str) -> np.dtype:
        return np.dtype(self.order + code) if self.stored is None else self.stored

    @property
    def remaining(self) -> int:
        return len(self.buffer) - self.position

    def records(self, count: int, dtype: np.dtype) -> np.ndarray:
        if count < 0 or count * dtype.itemsize > self.remaining:
            place = "" if self.is_text else f" at byte {self.position}"
            raise MeshError(
                f"{self.what}: {count:,} more values are announced{place}, but fewer follow; "
                f"the file is truncated, or a count is wrong"
            )
        values = np.frombuffer(self.buffer, dtype, count, self.position)
        self.position += count * dtype.itemsize
        return values

    def read(self, count: int, code: str) -> np.ndarray:
        values = self.records(count, self.dtype(code))
        return values.astype(float, copy=False) if code[0] == "f" else integers(values, self.what)

    def count(self, code: str = "i4") -> int:
        return int(self.read(1, code)[0])

    def runs(
        self, count: int, layout: Callable[[], tuple[np.dtype, list[str]]]
    ) -> Iterator[np.ndarray]:
        """Yield `count` records of varying shape, as arrays of equally shaped ones.

        layout() reads ahead to give the next record's dtype, and the fields that decide it.
        """
        while count > 0:
            start = self.position
            dtype, deciding = layout()
            self.position = start
            first = self.records(1, dtype)
            ahead = np.frombuffer(
                self.buffer, dtype, min(count, 1 + self.remaining // dtype.itemsize), start
            )
            n = 1
            window = 16
            while n < len(ahead):  # a growing window keeps many short runs cheap
                same = np.ones(len(ahead[n : n + window]), bool)
                for name in deciding:
                    same &= ahead[name][n : n + window] == first[name]
                if not same.all():
                    n += int(same.argmin())
                    break
                n = n + len(same)
                window = 8 * window
            self.position = start + n * dtype.itemsize
            count = count - n
            yield ahead[:n]

    def require_end(self) -> None:
        if self.is_text and self.remaining:
            raise MeshError(f"{self.what}: there are more values than the counts announce")
