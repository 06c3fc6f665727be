"""Mesh files in; VTU files and pictures out."""

from .plots import plot
from .reading import read_mesh
from .vtu_writer import write_series, write_vtu

__all__ = ["plot", "read_mesh", "write_series", "write_vtu"]
