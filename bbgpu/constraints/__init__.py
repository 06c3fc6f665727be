"""Linear algebra on broken coefficients: dof maps, constraint rows, elimination, null spaces."""
