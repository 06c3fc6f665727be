"""The ways to solve a batch, for any kind of problem: reduced, batched and sequential."""
