"""The paper's realizations on broken coefficients, with multipliers."""
