"""From element matrices to the conforming CSR matrix."""
