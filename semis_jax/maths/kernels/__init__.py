"""Markov kernels and climbs, each written for one chain."""
