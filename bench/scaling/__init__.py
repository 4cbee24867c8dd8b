"""Time and memory against dimension, samples and runs."""
