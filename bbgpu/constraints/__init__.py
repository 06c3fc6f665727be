"""Linear algebra on broken coefficients: numberings, rows, elimination and null spaces."""
