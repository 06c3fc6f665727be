"""Meshes from descriptions of their shapes."""
