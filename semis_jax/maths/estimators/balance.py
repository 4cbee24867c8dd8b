"""The weight that each estimator gives a sample. The weights add up to Z / exp(offset).

The offset is taken from ln L before anything is added to it, so a huge one costs no precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators.walls import Wall, log_wall


class Proposals(NamedTuple):
    """Densities prior × wall / normaliser, a row each. Only the first `used` rows are read."""

    walls: Wall
    log_normalisers: Array
    log_sizes: Array  # ln of the number of samples drawn from each
    used: Array

    def wall(self, index: Array) -> Wall:
        return Wall(self.walls.threshold[index], self.walls.power[index])

    def log_term(self, index: Array, log_likelihoods: Array) -> Array:
        """ln(N q / prior) for one proposal: a term of the denominator of Eq. 18."""
        scale = self.log_sizes[index] - self.log_normalisers[index]
        return scale + log_wall(self.wall(index), log_likelihoods)


def log_mixture(proposals: Proposals, log_likelihoods: Array) -> Array:
    """The denominator of Eq. 18 over the prior, added up one proposal at a time."""

    def add(index: Array, total: Array) -> Array:
        return jnp.logaddexp(total, proposals.log_term(index, log_likelihoods))

    return jax.lax.fori_loop(0, proposals.used, add, jnp.full_like(log_likelihoods, -jnp.inf))


def balance_weights(proposals: Proposals, log_likelihoods: Array, offset: Array) -> Array:
    """Eq. 18, the balance heuristic: it doesn't matter which proposal a sample came from."""
    return _over(log_likelihoods, offset, log_mixture(proposals, log_likelihoods))


def balance_shares(
    proposals: Proposals, log_likelihoods: Array, log_weights: Array, offset: Array
) -> Array:
    """ln of the part of these samples' balance weights that rests on each normaliser."""
    # A proposal's part of a weight w is its term over the mixture, and the mixture is L / w.
    scaled = jnp.where(
        log_weights > -jnp.inf, 2 * log_weights - (log_likelihoods - offset), -jnp.inf
    )

    def fill(index: Array, shares: Array) -> Array:
        parts = scaled + proposals.log_term(index, log_likelihoods)
        return shares.at[index].set(jax.nn.logsumexp(parts))

    empty = jnp.full_like(proposals.log_normalisers, -jnp.inf)
    return jax.lax.fori_loop(0, proposals.used, fill, empty)


def plain_weights(
    proposals: Proposals, level: Array, log_likelihoods: Array, offset: Array
) -> Array:
    """Importance weights of a level's samples on their own.

    At the last soft wall they add up to cap × normaliser × the mean of max(L / cap, 1), which is
    the SIS estimate (Eq. 25, corrected).
    """
    return _over(log_likelihoods, offset, proposals.log_term(level, log_likelihoods))


def slab_weights(
    proposals: Proposals, level: Array, log_likelihoods: Array, offset: Array
) -> Array:
    """Eq. 10: a hard level answers for the likelihood between its threshold and the next."""
    thresholds = proposals.walls.threshold
    ceiling = jnp.where(level + 1 < proposals.used, thresholds[level + 1], jnp.inf)
    height = jnp.minimum(log_likelihoods, ceiling)
    slab = height - offset + jnp.log(-jnp.expm1(thresholds[level] - height))
    scale = proposals.log_normalisers[level] - proposals.log_sizes[level]
    return jnp.where(height > thresholds[level], slab + scale, -jnp.inf)


def _over(log_likelihoods: Array, offset: Array, log_density: Array) -> Array:
    return jnp.where(log_likelihoods > -jnp.inf, log_likelihoods - offset - log_density, -jnp.inf)
