"""Subset simulation for the evidence: hard walls, slice sampling and the paper's Eq. 10."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators.balance import plain_weights, slab_weights
from semis_jax.maths.estimators.threshold import just_above, ranked
from semis_jax.maths.estimators.walls import Wall, log_acceptance
from semis_jax.methods.paper.ladder import Plan, Rules, SliceMove, State
from semis_jax.methods.paper.method import LadderMethod

# Its authors' rule: stop when the next threshold is this near to the largest ln L.
_NEAR_TOP = 0.1
_NEGLIGIBLE = 0.01


@dataclasses.dataclass(frozen=True)
class SuS(LadderMethod):
    """Subset simulation, a baseline: each level is the prior above a likelihood threshold.

    Args:
        num_samples: Samples a level, N. They come from N·p chains of 1/p steps.
        level_probability: The share p of a level that is above the next threshold.
        max_levels: The most levels, the prior included.
        max_calls: The most likelihood calls. Reaching either limit makes the result unreliable.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> model = sj.Model(lambda x: -(x**2) / 2, sj.Normal())
        >>> result = sj.run(0, model, sj.SuS())
        >>> abs(result.log_evidence + np.log(2).item() / 2) < 4 * result.log_evidence_error
        True
    """

    @property
    def _rules(self) -> Rules:
        return Rules(_plan, SliceMove("coordinate"), slab_weights)


def _plan(key: Array, state: State) -> Plan:
    values = state.log_likelihoods
    # Samples that tie with the quantile stay below the wall, so a plateau is left behind.
    quantile = ranked(values, state.seeds + 1)
    upper = Wall(just_above(quantile), jnp.full_like(quantile, jnp.inf))
    finished = (values.max() - quantile <= _NEAR_TOP) | _has_no_top(state, quantile)
    acceptance = log_acceptance(state.plan.wall, upper, values)
    return Plan(upper, acceptance, state.plan.last, finished)


def _has_no_top(state: State, threshold: Array) -> Array:
    """Whether the thresholds rise as fast as ever, though little of Z is left above them.

    An unbounded likelihood does that, and would never meet the authors' rule.
    """
    level, thresholds = state.status.num_levels, state.levels.threshold
    steady = threshold - thresholds[level] >= 0.9 * (thresholds[level - 2] - thresholds[level - 3])
    # Each level's running estimate is of the part of Z inside it, so Z is at least the largest.
    earlier = jnp.where(jnp.arange(thresholds.size) < level, state.levels.log_evidence, -jnp.inf)
    inside = plain_weights(state.proposals, level, state.log_likelihoods, earlier.max())
    return (level > 3) & steady & (jax.nn.logsumexp(inside) < jnp.log(_NEGLIGIBLE))
