"""Atomic files, and what a killed writer leaves."""

import subprocess
import sys

from bbgpu.core.atomic import atomic_write

KILLED = """
import os, sys
from bbgpu.core.atomic import atomic_write
with atomic_write(sys.argv[1]) as file:
    os._exit(1)
"""


def test_the_next_write_removes_what_a_kill_left(tmp_path):
    path = tmp_path / "a[1].npz"
    subprocess.run([sys.executable, "-c", KILLED, path], check=False)
    assert len(list(tmp_path.iterdir())) == 1 and not path.exists()
    (tmp_path / ".mine.tmp").touch()
    with atomic_write(path) as file:
        file.write(b"whole")
    assert sorted(x.name for x in tmp_path.iterdir()) == [".mine.tmp", path.name]


def test_a_living_writer_keeps_its_file(tmp_path):
    with atomic_write(tmp_path / "a") as first:
        with atomic_write(tmp_path / "a") as second:
            second.write(b"second")
        first.write(b"first")
    assert (tmp_path / "a").read_bytes() == b"first"
