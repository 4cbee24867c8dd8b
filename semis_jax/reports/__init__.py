"""Layer 5: plots and reports."""
