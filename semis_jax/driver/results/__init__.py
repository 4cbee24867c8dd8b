"""A run's result, and what can be made of it."""
