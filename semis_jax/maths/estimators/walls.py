"""The wall min(L / cap, 1)^power that turns the prior into a level of a ladder."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Wall(NamedTuple):
    """Power 1 is the paper's soft wall, and inf a hard one. A threshold of -inf is the prior."""

    threshold: Array  # ln cap
    power: Array


def log_wall(wall: Wall, log_likelihoods: Array) -> Array:
    below = (log_likelihoods < wall.threshold) & (wall.power > 0)
    return jnp.where(below, wall.power * (log_likelihoods - wall.threshold), 0.0)


def log_acceptance(lower: Wall, upper: Wall, log_likelihoods: Array) -> Array:
    """ln β, the upper wall over the lower, at samples of the lower level (Eq. 22, corrected)."""
    return log_wall(upper, log_likelihoods) - log_wall(lower, log_likelihoods)
