"""Compiled CPU kernels: the only code that imports Numba. Reach them by `Backend.kernels`."""
