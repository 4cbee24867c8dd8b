"""Layer 4: one driver for all methods, and the result that it returns."""
