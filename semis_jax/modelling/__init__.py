"""Layer 1: priors and the model, from standard normals to a log likelihood."""
