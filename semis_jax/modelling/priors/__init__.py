"""Priors: maps from standard normals, our own and those of scipy's distributions."""
