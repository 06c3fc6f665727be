"""Methods for one linear system or one eigenproblem."""
