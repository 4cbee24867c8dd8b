"""The checks on a round of the core, which has one proposal and one population of chains."""

import math

import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators import bridge_sums
from semis_jax.maths.runtime.arrays import largest
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.bridge import Bridge
from semis_jax.methods.default.verdict import Checks

# The tail of the draws' weights is judged by this many of the heaviest in a round.
HEAVIEST = 16


def examine(kept: Bridge, log_ratios: Array, then: Array, now: Array) -> tuple[Checks, Array]:
    """Of the round that the bridge has just added; and Hill's estimate of its weights' Pareto k.

    `then` and `now` are the chains' features at the last fit, and at the end of the round.
    """
    of_chains, of_draws = log_ratios[:, :1] - kept.log_guess, log_ratios[:, 1:] - kept.log_guess
    heaviest = of_draws.ravel()[largest(of_draws.ravel(), HEAVIEST + 1)]
    is_record = of_draws.max() >= kept.heaviest_log_ratio
    # The worst of many features looks worse than it is, by the noise of so few chains.
    luck = math.sqrt(math.log(now.shape[1]) / len(now))
    checks = Checks(
        acceptance=jnp.exp(jnp.minimum(of_draws - of_chains, 0.0)).mean(),
        ess=bridge.ess(kept, luck),
        frozen=bridge.frozen_share(kept),
        remembers=verdict.remembers(then, now),
        drifts=verdict.has_changed(now[:, -1] - then[:, -1]),
        stray=verdict.is_stray(kept, of_chains),
        heavy_tail=verdict.lacks_overlap(bridge_sums.estimate(kept.sums)[1]),
        disagree=False,
        outlier=is_record & (heaviest[0] - heaviest[verdict.RIVALS] > verdict.OUTLYING),
    )
    return checks, jnp.nan_to_num(heaviest[:-1].mean() - heaviest[-1], posinf=1.0)
