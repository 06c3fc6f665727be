"""The command `bbgpu`."""

from .commands import main

__all__ = ["main"]
