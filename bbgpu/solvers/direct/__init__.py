"""Factorizations on the reduced coordinates."""
