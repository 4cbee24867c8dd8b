"""Layer 7: the `semis` command."""
