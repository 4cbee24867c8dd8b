"""Identification and updating on simulated and measured structures."""
