"""Solutions as batches of fields, and whole jobs on such batches."""
