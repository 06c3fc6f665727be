"""Studies of eigenproblems."""
