"""Bridge sampling from NUTS draws, against known answers."""
