"""Text as people save it, and numbers from text or bytes, with the place of any fault."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bbgpu.mesh import MeshError

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
UNMARKED = [(rb"([\t-~]\x00){48}", "utf-16-le"), (rb"(\x00[\t-~]){48}", "utf-16-be")]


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
    """With Unix line ends and without comments. Lines keep their numbers."""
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
            return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        pass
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
    values = numbers(b" nan ".join([*lines, b""]), what, source)
    ends = np.flatnonzero(np.isnan(values))
    if len(ends) != len(lines):
        raise MeshError(f"{what} hold a value that is not finite")
    starts = np.concatenate([[0], ends + 1])[:-1].astype(int)
    return values, starts, ends - starts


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
        self.what, self.position, self.order = what, position, order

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
        """`count` records of varying shape, as arrays of equally shaped ones.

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
            n, window = 1, 16
            while n < len(ahead):  # a growing window keeps many short runs cheap
                same = np.ones(len(ahead[n : n + window]), bool)
                for name in deciding:
                    same &= ahead[name][n : n + window] == first[name]
                if not same.all():
                    n += int(same.argmin())
                    break
                n, window = n + len(same), 8 * window
            self.position, count = start + n * dtype.itemsize, count - n
            yield ahead[:n]

    def require_end(self) -> None:
        if self.is_text and self.remaining:
            raise MeshError(f"{self.what}: there are more values than the counts announce")
