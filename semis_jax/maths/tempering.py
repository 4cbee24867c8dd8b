"""The tempered wall (L / top)^power, and the choice of the next one.

This is min(L / cap, 1)^power with the cap above every likelihood. A cap within the chains' reach
puts a kink in their density, which costs Hamiltonian moves half their step in high dimensions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.bisection import bisect
from semis_jax.maths.weights import effective_size

# Small enough for any ln L that doesn't mean "impossible", and a normal float32.
LOWEST_POWER = 1e-35
# The power always grows by this factor, so the ladder ends even if L is unbounded.
LEAST_GROWTH = 1.02


class TemperedWall(NamedTuple):
    log_top: Array  # the largest ln L before this level, which keeps sums near zero
    power: Array


class Point(NamedTuple):
    """A position in standard-normal space, with ln L and its gradient (zero if unused)."""

    position: Array
    log_likelihood: Array
    gradient: Array


def score(power: Array, point: Point) -> Array:
    """The gradient of ln(prior × L^power). Where L has none, the prior's keeps moves valid."""
    usable = (point.log_likelihood > -jnp.inf)[..., None] & jnp.isfinite(point.gradient)
    return jnp.where(usable, power * point.gradient, 0.0) - point.position


def log_increments(old: TemperedWall, new: TemperedWall, log_likelihoods: Array) -> Array:
    """ln β: the new wall over the old."""
    logs = (new.power - old.power) * (log_likelihoods - new.log_top)
    logs = logs - old.power * (new.log_top - old.log_top)
    return jnp.where(log_likelihoods > -jnp.inf, logs, -jnp.inf)


def next_wall(wall: TemperedWall, log_likelihoods: Array, kept_share: Array) -> TemperedWall:
    """The wall with the power that leaves `kept_share` of the samples effective.

    The rows of `log_likelihoods` are islands, each with weights of its own.
    """
    log_top = jnp.maximum(wall.log_top, log_likelihoods.max())
    wanted = kept_share * jnp.sum(log_likelihoods > -jnp.inf)

    def enough(log_power: Array) -> Array:
        trial = TemperedWall(log_top, jnp.exp(log_power))
        return jax.vmap(effective_size)(log_increments(wall, trial, log_likelihoods)).sum() > wanted

    low = jnp.log(jnp.maximum(LEAST_GROWTH * wall.power, LOWEST_POWER))
    power = jnp.exp(bisect(enough, low, jnp.full_like(low, 0.5), 14))
    return TemperedWall(log_top, jnp.where(power > 0.9, 1.0, power))
