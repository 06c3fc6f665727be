"""Solving many samples in a small space."""
