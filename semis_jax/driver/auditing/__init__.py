"""Checks of the model itself: indices out of range, and float32's rounding."""
