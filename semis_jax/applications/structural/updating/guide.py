"""What the quick fits decide for an inferred error: its prior's limit, and where to start.

Under a broad prior many multipliers match the frequencies, and tempering settles on one of them
before the shapes have any say. So the stiffnesses are drawn from a guide about the quick fits, and
the prior's ratio to it joins the likelihood. The evidence and the posterior are unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from semis_jax.applications.structural.updating import inferred
from semis_jax.applications.structural.updating.best_fit import Fit, Problem, free_fits, refit
from semis_jax.applications.structural.updating.eigen import Blocks
from semis_jax.applications.structural.updating.model_error import FREQUENCY_RANGE
from semis_jax.applications.structural.updating.priors import (
    OWN_SPREAD,
    stiffness_log_density,
    stiffness_root,
)

# A model whose frequencies are further off than this is commonly held not to match its structure.
ACCEPTED_MISS = 0.05
# If matching them costs under this many nats, nothing in the data speaks against it, and the
# posterior covers the match unaided.
CONFLICT_NATS = 3.0
# With a frequency error this small, the shapes can't outweigh the frequencies.
LEAST_LIMIT = 0.003
# The guide covers every fit within this many nats of the best.
RIVAL_NATS = 15.0
# It is this many times as wide as the fits' posteriors, and has at least this deviation. But it
# is no wider than the prior of one stiffness given the others, unless they are.
WIDENING, NARROWEST = 3.0, 0.2


class Guide(NamedTuple):
    """A log-normal for each stiffness multiplier."""

    loc: np.ndarray
    scale: np.ndarray


def limit_and_fits(problem: Problem, limit: float | None) -> tuple[float, list[Fit]]:
    """The upper end of the frequency error's prior, and the fits under it, from the best down.

    Shapes are many more numbers than frequencies. So a coarse model that can match only one or
    the other matches the shapes, whatever that does to its frequencies, unless it is held to them.
    """
    fits = free_fits(problem)
    if limit is None:
        limit = FREQUENCY_RANGE[1]
        if np.abs(fits[0].misses).max() > ACCEPTED_MISS:
            held = refit(problem, fits[0], FREQUENCY_RANGE[0])
            if held.cost > fits[0].cost + CONFLICT_NATS:
                limit = float(np.clip(2 * np.sqrt(np.mean(held.misses**2)), LEAST_LIMIT, limit))
    if limit < FREQUENCY_RANGE[1]:
        fits = sorted((refit(problem, fit, limit) for fit in fits), key=lambda fit: fit.cost)
    return limit, fits


def guide_about(fits: list[Fit], count: int) -> Guide:
    """For the default prior. The stiffnesses are the last `count` coordinates of a fit."""
    rivals = [fit for fit in fits if fit.cost < fits[0].cost + RIVAL_NATS]
    root, own = stiffness_root(count), np.s_[-count:]
    places = np.array([root @ fit.position[own] for fit in rivals])
    spreads = np.sqrt([np.diag(root @ fit.covariance[own, own] @ root) for fit in rivals])
    low, high = (places - spreads).min(axis=0), (places + spreads).max(axis=0)
    least = (high - low) / 2
    return Guide(
        (low + high) / 2, np.maximum(least, np.clip(WIDENING * least, NARROWEST, OWN_SPREAD))
    )


def log_likelihood(
    parameters: dict[str, Array],
    groups: tuple[Blocks, ...],
    target: inferred.Separated,
    guide: Guide,
) -> Array:
    logs = jnp.log(parameters["stiffness"])
    ratio = stiffness_log_density(logs) - norm.logpdf(logs, *guide).sum()
    return inferred.log_likelihood(parameters, groups, target) + ratio
