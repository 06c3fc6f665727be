"""Scattering parameters of planar devices."""
