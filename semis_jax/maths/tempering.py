"""The tempered wall min(L / cap, 1)^power, and the choice of the next one."""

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
    log_cap: Array
    power: Array


class Point(NamedTuple):
    """A position in standard-normal space, with ln L and its gradient (zero if unused)."""

    position: Array
    log_likelihood: Array
    gradient: Array


def log_wall_ratio(wall: TemperedWall, new: Array, old: Array) -> Array:
    """The wall at ln L = `new` over the wall at `old`. The cap may be infinite."""
    return wall.power * (jnp.minimum(new, wall.log_cap) - jnp.minimum(old, wall.log_cap))


def score(wall: TemperedWall, point: Point) -> Array:
    """The gradient of ln(prior × wall). Where L has none, the prior's alone keeps moves valid."""
    pulls = (point.log_likelihood <= wall.log_cap) & (point.log_likelihood > -jnp.inf)
    usable = pulls[..., None] & jnp.isfinite(point.gradient)
    return jnp.where(usable, wall.power * point.gradient, 0.0) - point.position


def log_increments(old: TemperedWall, new: TemperedWall, log_likelihoods: Array) -> Array:
    """ln β: the new wall over the old."""
    logs = [wall.power * jnp.minimum(log_likelihoods - wall.log_cap, 0.0) for wall in (old, new)]
    return jnp.where(log_likelihoods > -jnp.inf, logs[1] - logs[0], -jnp.inf)


def next_wall(wall: TemperedWall, log_likelihoods: Array, kept_share: Array) -> TemperedWall:
    """Cap at the best ln L, and take the power that leaves `kept_share` of the samples effective.

    The rows of `log_likelihoods` are islands, each with weights of its own.
    """
    log_cap = jnp.maximum(wall.log_cap, log_likelihoods.max())
    wanted = kept_share * jnp.sum(log_likelihoods > -jnp.inf)

    def enough(log_power: Array) -> Array:
        trial = TemperedWall(log_cap, jnp.exp(log_power))
        return jax.vmap(effective_size)(log_increments(wall, trial, log_likelihoods)).sum() > wanted

    low = jnp.log(jnp.maximum(LEAST_GROWTH * wall.power, LOWEST_POWER))
    power = jnp.exp(bisect(enough, low, jnp.full_like(low, 0.5), 14))
    return TemperedWall(log_cap, jnp.where(power > 0.9, 1.0, power))
