"""Layer 1: priors and the model, from standard normals to a log likelihood."""

from semis_jax.modelling.joint import MultivariateNormal, Transform, UnitCube
from semis_jax.modelling.model import Model
from semis_jax.modelling.nataf import Nataf
from semis_jax.modelling.priors import LogNormal, LogUniform, Normal, Periodic, Uniform

__all__ = [
    "LogNormal",
    "LogUniform",
    "Model",
    "MultivariateNormal",
    "Nataf",
    "Normal",
    "Periodic",
    "Transform",
    "Uniform",
    "UnitCube",
]
