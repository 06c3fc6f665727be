"""Ready-made problems."""

from .crystal import Bands, bands
from .guides.mode import WaveguideMode
from .guides.modes import WaveguideModes
from .guides.waveguide import waveguide_modes
from .ports.scattering import SParameters, s_parameters

__all__ = [
    "Bands",
    "SParameters",
    "WaveguideMode",
    "WaveguideModes",
    "bands",
    "s_parameters",
    "waveguide_modes",
]
