"""Bayesian evidence and posterior samples by sequential multiple importance sampling."""
