"""Write a file so that a crash leaves either the old one or the whole new one."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

# A living writer holds no lock while it opens and renames its file, which takes far less than this.
GRACE_SECONDS = 0.05


@contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """Give a temporary file, which replaces the target if the block ends well."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)}: its folder does not exist")
    remove_abandoned(target)
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed, if no one else has. Windows guards an open file itself."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # it is taken, or the file system has no locks
        return False
    return True


def _is_unlocked(path: Path) -> bool:
    with open(path, "r+b") as file:
        return _lock(file)


def remove_abandoned(target: Path) -> None:
    """Remove the temporary files that writers of this target left when they were killed."""
    pattern = re.compile(re.escape(f".{target.name[:100]}.") + r"[0-9a-f]{8}\.tmp")
    names = []
    with suppress(OSError):  # a folder may be writable, but not readable
        names = os.listdir(target.parent)
    for path in map(target.with_name, filter(pattern.fullmatch, names)):
        with suppress(OSError):  # it has just been renamed, or is not ours to remove
            if _is_unlocked(path):
                time.sleep(GRACE_SECONDS)
                if _is_unlocked(path):
                    path.unlink()
