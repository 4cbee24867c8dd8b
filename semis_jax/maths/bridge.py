"""The balance heuristic for two proposals: a normalised density g, and the posterior itself.

The posterior's normaliser is the unknown Z. With a guess Z0 in its place, w = prior × L / (Z0 g)
and J draws from g for each state of a chain,

    Z = Z0 × (mean over draws of w / (J + w)) / (mean over states of 1 / (J + w)),

whatever the guess (Meng and Wong's bridge), and the variance is least where the guess is right.
Both terms are bounded, so a g that misses a tail costs precision but adds no bias. Only sums
are kept, one for each chain, and their spread between chains gives the error.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.bisection import bisect


class Sums(NamedTuple):
    """Running sums, with a leading axis of chains where they have one."""

    draws: Array
    states: Array
    mass: Array
    first_moments: Array  # of the coordinates and of ln L
    second_moments: Array
    squared_weights: Array


def empty_sums(chains: int, features: int) -> Sums:
    each = jnp.zeros(chains)
    return Sums(each, each, each, jnp.zeros((chains, features)), jnp.zeros(features), each[0])


def log_balance_weights(log_ratios: Array) -> Array:
    """ln w / (J + w), from ln w of one state and J draws along the second-last axis."""
    return jax.nn.log_sigmoid(log_ratios - jnp.log(log_ratios.shape[-2] - 1.0))


def self_consistent(log_ratios: Array) -> Array:
    """The change in ln Z0 that makes it agree with the estimate from these samples."""
    centre = log_ratios[:, 0].mean()
    states, log_draws = log_ratios[:, 0].size, jnp.log(log_ratios.shape[1] - 1.0)

    def too_low(guess: Array) -> Array:
        return jax.nn.sigmoid(log_ratios - guess - log_draws).sum() > states

    width = 20 + 4 * log_ratios[:, 0].std()
    return bisect(too_low, centre - width, centre + width, 16)


def add_samples(sums: Sums, log_ratios: Array, features: Array) -> Sums:
    """Add samples laid out as [repeat, the state and then the draws, chain]."""
    chex.assert_shape(features, (*log_ratios.shape, len(sums.second_moments)))
    weights = jnp.exp(log_balance_weights(log_ratios))
    spare = jax.nn.sigmoid(jnp.log(log_ratios.shape[1] - 1.0) - log_ratios[:, 0])
    features = jnp.where(weights[..., None] > 0, features, 0.0)
    weighted = weights[..., None] * features
    return Sums(
        sums.draws + weights[:, 1:].sum(axis=(0, 1)),
        sums.states + spare.sum(axis=0),
        sums.mass + weights.sum(axis=(0, 1)),
        sums.first_moments + weighted.sum(axis=(0, 1)),
        sums.second_moments + (weighted * features).sum(axis=(0, 1, 2)),
        sums.squared_weights + jnp.sum(weights**2),
    )


def estimate(sums: Sums) -> tuple[Array, Array]:
    """ln(Z / Z0), and its standard error."""
    influence = sums.draws / sums.draws.sum() - sums.states / sums.states.sum()
    chains = len(influence)
    variance = jnp.sum(influence**2) * chains / (chains - 1)
    return jnp.log(sums.draws.sum() / sums.states.sum()), jnp.sqrt(variance)


def independent_size(sums: Sums) -> Array:
    """Eq. 9's effective sample size."""
    return sums.mass.sum() ** 2 / sums.squared_weights


def correlated_size(sums: Sums) -> Array:
    """How many independent draws would give the worst feature's posterior mean as precisely."""
    total = sums.mass.sum()
    means = sums.first_moments.sum(axis=0) / total
    variances = sums.second_moments / total - means**2
    errors = jnp.sum(((sums.first_moments - sums.mass[:, None] * means) / total) ** 2, axis=0)
    varying = variances > 1e-5 * sums.second_moments / total
    return jnp.minimum(
        jnp.where(varying, variances / errors, jnp.inf).min(), independent_size(sums)
    )
