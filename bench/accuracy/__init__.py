"""The default method and the priors against known answers."""
