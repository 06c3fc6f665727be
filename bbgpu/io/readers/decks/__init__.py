"""The input decks of other solvers."""
