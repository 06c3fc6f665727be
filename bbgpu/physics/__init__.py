"""Ready-made problems."""

from .guides.mode import WaveguideMode
from .guides.modes import WaveguideModes
from .guides.waveguide import waveguide_modes

__all__ = ["WaveguideMode", "WaveguideModes", "waveguide_modes"]
