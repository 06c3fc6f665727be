"""Many problems that share their work."""

from .driver import sweep
from .result import Sweep, load_sweep

__all__ = ["Sweep", "load_sweep", "sweep"]
