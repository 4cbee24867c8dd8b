"""Results, checkpoints and compiled programs on disk."""
