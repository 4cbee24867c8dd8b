"""What the steps at the posterior share."""

import math

import jax.numpy as jnp
from jax import Array

from semis_jax.maths.tempering import Point
from semis_jax.maths.trees import pick
from semis_jax.methods.adaptive.state import State


def features(state: State, positions: Array, log_likelihoods: Array) -> Array:
    """The coordinates and ln L, centred, with tails drawn in so that no outlier rules a sum."""
    geometry = pick(state.geometries, 0)
    scaled = (positions - geometry.centre) / jnp.linalg.norm(geometry.colour, axis=0)
    root = jnp.sqrt(jnp.sqrt(1 + scaled**2))
    relative = log_likelihoods - state.ladder.wall.log_top
    return jnp.concatenate([scaled / (root * jnp.sqrt(root)), relative[..., None]], axis=-1)


def log_ratio(state: State, positions: Array, log_likelihoods: Array, log_proposal: Array) -> Array:
    """ln(prior × L / proposal), less the ladder's largest ln L."""
    log_prior = -(jnp.sum(positions**2, axis=-1) + positions.shape[-1] * math.log(2 * math.pi)) / 2
    ratios = (log_likelihoods - state.ladder.wall.log_top) + (log_prior - log_proposal)
    return jnp.where(jnp.isnan(ratios), -jnp.inf, jnp.minimum(ratios, 1e15))


def transplant(
    chains: Point, position: Array, log_likelihood: Array, share: Array, turn: Array
) -> Point:
    """Put a share of the chains, spread evenly and different at each turn, at one point."""
    chosen = (jnp.arange(len(chains.position)) * 0.618034 + turn / 32) % 1 < share
    return chains._replace(
        position=jnp.where(chosen[:, None], position, chains.position),
        log_likelihood=jnp.where(chosen, log_likelihood, chains.log_likelihood),
    )
