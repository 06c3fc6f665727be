"""The bytes of a file, and of those that it refers to."""

import gzip
import io
import zlib
from pathlib import Path

from bbgpu.mesh import MeshError
from bbgpu_backends import HOST

from .scanning import without_encoding


def without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def contents(path: Path) -> bytes:
    """Read a file's bytes, unpacked if it is gzipped, and with wide text as UTF-8."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b\x08"):
        pieces = list[bytes]()
        room = HOST.memory() // 8
        try:
            with gzip.open(io.BytesIO(data)) as stream:
                for piece in iter(lambda: stream.read(1 << 24), b""):
                    pieces.append(piece)
                    room = room - len(piece)
                    if room < 0:
                        raise MeshError("unpacked, the file would not fit in memory")
        except (EOFError, OSError, zlib.error) as error:
            raise MeshError(f"the gzip data is truncated or damaged ({error})") from None
        data = b"".join(pieces)
    return without_encoding(data)


def beside(path: Path, name: str) -> Path | None:
    """A file that `path` names, perhaps gzipped as it is. Never a device or a pipe."""
    wanted = path.parent / name.strip().replace("\\", "/")
    return next((x for x in (wanted, wanted.with_name(wanted.name + ".gz")) if x.is_file()), None)


def required(path: Path, name: str) -> Path:
    found = beside(path, name)
    if found is None:
        raise MeshError(f"it needs the file {name.strip()!r}, which is not there")
    return found
