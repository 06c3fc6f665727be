"""One eigenproblem K u = λ M u."""
