"""Ready-made problems."""

from .modes import WaveguideMode, WaveguideModes
from .waveguide import waveguide_modes

__all__ = ["WaveguideMode", "WaveguideModes", "waveguide_modes"]
