"""Benchmarks beside NGSolve, scikit-fem and meshio. Run `python -m bench --help`."""
