"""Coefficients that differ from sample to sample."""
