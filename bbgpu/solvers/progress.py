"""A progress bar for long runs, on terminals and in notebooks only."""

import os
import sys
from typing import Any


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def update(self, n: int) -> None:
        pass


def progress_bar(total: int, label: str, done: int = 0) -> Any:
    """Shows after a second. BBGPU_PROGRESS=0 turns it off."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if total < 2 or not watched or os.environ.get("BBGPU_PROGRESS") == "0":
        return _Silent()
    from tqdm.auto import tqdm

    return tqdm(total=total, initial=done, desc=label, unit="sample", delay=1, leave=False)
