"""Likelihoods with no gradient: calls, error and the sampler's own time, and how busy a pool is."""
