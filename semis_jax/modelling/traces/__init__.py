"""A model's functions as jaxprs: what they compute, and how to evaluate them otherwise."""
