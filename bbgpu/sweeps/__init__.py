"""Many problems that share their work."""

from .result import Sweep, load_sweep
from .sweep import sweep

__all__ = ["Sweep", "load_sweep", "sweep"]
