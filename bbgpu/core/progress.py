"""A progress bar for long runs, on terminals and in notebooks only."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def is_watched() -> bool:
    is_shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_shown and os.environ.get("BBGPU_PROGRESS") != "0"


@contextmanager
def progress(total: int, label: str, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Gives a function that counts samples. Shows after a second, unless BBGPU_PROGRESS=0."""
    from tqdm.auto import tqdm

    style = {"desc": label, "unit": "sample", "delay": 1, "leave": False}
    with tqdm(total=total, initial=done, disable=total < 2 or not is_watched(), **style) as bar:
        yield bar.update


@contextmanager
def reports(label: str) -> Iterator[Callable[[str], None]]:
    """Show a bar for an unknown number of steps. Gives a function that takes each step's text."""
    from tqdm.auto import tqdm

    with tqdm(desc=label, unit="step", delay=1, leave=False, disable=not is_watched()) as bar:

        def report(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield report
