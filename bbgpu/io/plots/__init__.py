"""Pictures, with Matplotlib."""

from .drawing import plot

__all__ = ["plot"]
