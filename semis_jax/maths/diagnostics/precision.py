"""Whether floating point is too coarse for a posterior."""

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.runtime.arrays import Array, epsilon, namespace

# The rounding of ln L is held to the stated error, but within these bounds.
FINEST, COARSEST = 0.01, 0.1
# A posterior must be this many floating-point numbers wide.
FEWEST_NUMBERS = 4
# More of the posterior than this at exactly the best ln L means that parameters round together.
TIED_SHARE = 0.05


def precision_ran_out(log_likelihoods: Array, log_weights: Array, error: Array) -> Array:
    """Whether ln L over the posterior is rounded more coarsely than the stated error allows."""
    xp = namespace(log_likelihoods)
    weights = xp.exp(normalise(log_weights))
    magnitude = xp.sum(xp.where(weights > 0, weights * xp.abs(log_likelihoods), 0.0))
    return epsilon() * magnitude > xp.clip(xp.nan_to_num(error), FINEST, COARSEST)


def resolution_ran_out(positions: Array, log_likelihoods: Array, log_weights: Array) -> Array:
    """Whether the posterior is only a few floating-point numbers wide in some coordinate."""
    xp = namespace(log_likelihoods)
    weights = xp.exp(normalise(log_weights))
    best = xp.argmax(xp.where(weights > 0, log_likelihoods, -xp.inf))
    centre = positions[best]
    width = xp.sqrt(xp.sum(weights[:, None] * (positions - centre[None]) ** 2, axis=0))
    # Near 0 a position has digits to spare, but the parameter may not: its ln L then ties.
    tied = xp.sum(xp.where(log_likelihoods == log_likelihoods[best], weights, 0.0)) > TIED_SHARE
    size = xp.maximum(xp.abs(centre), tied.astype(width.dtype))
    return xp.any(width < FEWEST_NUMBERS * epsilon() * size)
