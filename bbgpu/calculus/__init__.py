"""Piola maps, coefficients and integration: calculus on a mesh, with no space in sight."""
