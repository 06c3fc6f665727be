"""Many problems that share their work: studies, the engine that runs them, and results."""
