"""A progress bar for long runs, on terminals and in notebooks only."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int, label: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Gives a function that counts samples. Shows after a second, unless BBGPU_PROGRESS=0."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = total < 2 or not watched or os.environ.get("BBGPU_PROGRESS") == "0"
    style = {"desc": label, "unit": "sample", "delay": 1, "leave": False}
    with tqdm(total=total, initial=done, disable=hidden, **style) as bar:
        yield bar.update
