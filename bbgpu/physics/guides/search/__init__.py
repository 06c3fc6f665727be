"""The search for the modes that were meant, where metals, loss or a PML hide them among others."""
