"""Models and priors that are written in other libraries: NumPy and NumPyro."""
