"""Factorizations on the free dofs."""
