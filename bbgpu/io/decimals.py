"""Long texts of numbers, read quickly."""

import io
from functools import partial
from itertools import pairwise

import numpy as np

from bbgpu_backends import HOST

PIECE = 1 << 20  # bytes
SPACE, SIGN, POINT, EXPONENT, OTHER = range(5)
KINDS = np.full(256, OTHER, np.uint8)
for _kind, _signs in (SPACE, b" \t\n"), (SIGN, b"+-"), (POINT, b"."), (EXPONENT, b"eE"):
    KINDS[list(_signs)] = _kind
# Which of these may follow which: without digits between them, and with some.
FOLLOWS = np.zeros((5, 5, 2), bool)
FOLLOWS[[SPACE, SPACE, SIGN, POINT, POINT], [SPACE, POINT, POINT, SPACE, EXPONENT]] = True
FOLLOWS[[SPACE, EXPONENT], SIGN, 0] = True
FOLLOWS[[SPACE, SIGN, SIGN, EXPONENT], [EXPONENT, SPACE, EXPONENT, SPACE], 1] = True


def _pieces(text: bytes) -> list[bytes]:
    """Cut a text at line ends, into pieces of about `PIECE` bytes that are not blank."""
    line_ends = [text.find(b"\n", start) for start in range(PIECE, len(text), PIECE)]
    cuts = [0, *(at for at in line_ends if at > 0), len(text)]
    pieces = [text[start:stop] for start, stop in pairwise(cuts)]
    return [piece for piece in pieces if piece and not piece.isspace()]


def _count(piece: bytes) -> int:
    """Count the numbers in a piece of text; or give -1 unless each is a plain decimal one."""
    codes = np.frombuffer(b" " + piece + b" ", np.uint8)
    places = np.flatnonzero(codes - np.uint8(ord("0")) > 9)
    kinds = KINDS.take(codes.take(places))
    has_digits = np.diff(places) > 1
    is_valid = FOLLOWS.ravel().take(10 * kinds[:-1] + 2 * kinds[1:] + has_digits).all()
    if (
        not is_valid
        or ((kinds[:-2] == EXPONENT) & (kinds[1:-1] == SIGN) & (kinds[2:] != SPACE)).any()
    ):
        return -1
    return int(np.count_nonzero((kinds[:-1] == SPACE) & (has_digits | (kinds[1:] != SPACE))))


def _floats(text: bytes) -> np.ndarray | None:
    """Parse by SciPy's reader of matrices, or return None.

    It is five times as fast as NumPy's but passes over faults, so the text is checked first.
    """
    from scipy.io import mmread

    counts = HOST.run_all(_count, _pieces(text))
    if min(counts) < 0:
        return None
    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % sum(counts)
    lines = text.translate(bytes.maketrans(b" \t", b"\n\n")).lstrip()
    try:
        return np.asarray(mmread(io.BytesIO(header + lines))).ravel()
    except ValueError:  # as for a plus sign in front
        return None


def parsed(text: bytes, dtype: type) -> np.ndarray:
    """Parse numbers that are set apart by white space. It raises or warns where NumPy does."""
    read = partial(np.fromstring, dtype=dtype, sep=" ")
    if len(text) <= PIECE:
        return read(text)
    if dtype is int:  # these are read without the interpreter's lock
        return np.concatenate(HOST.run_all(read, _pieces(text)))
    values = _floats(text)
    return read(text) if values is None else values
