"""Studies of source problems."""
