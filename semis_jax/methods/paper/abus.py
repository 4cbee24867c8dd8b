"""Adaptive Bayesian updating with subset simulation (Betz, Papaioannou, Beck and Straub, 2018).

Its level {ln a + ℓ − ln L ≤ h}, with a uniform, is {a ≤ L / cap} for ln cap = ℓ − h. The state
holds that threshold, which stays as it is when ℓ and h grow together.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.estimators.balance import Proposals, plain_weights
from semis_jax.maths.estimators.threshold import just_above, ranked
from semis_jax.maths.estimators.walls import Wall
from semis_jax.maths.kernels.conditional import conditional_chains
from semis_jax.maths.kernels.elliptical import Chains
from semis_jax.methods.paper.ladder import Plan, Rules, State
from semis_jax.methods.paper.method import LadderMethod
from semis_jax.modelling.model import Model


@dataclasses.dataclass(frozen=True)
class ABUS(LadderMethod):
    """aBUS, a baseline: subset simulation of rejection sampling, by conditional sampling.

    Args:
        num_samples: Samples a level, N, at one call each. They come from N·p chains of 1/p steps.
        level_probability: The share p of a level that is inside the next.
        max_levels: The most levels, the prior included.
        max_calls: The most likelihood calls. Reaching either limit makes the result unreliable.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> model = sj.Model(lambda x: -(x**2) / 2, sj.Normal())
        >>> result = sj.run(0, model, sj.ABUS())
        >>> abs(result.log_evidence + np.log(2).item() / 2) < 4 * result.log_evidence_error
        True
    """

    @property
    def _rules(self) -> Rules:
        return Rules(_plan, _move, _weigh, pooled=False)


def _plan(key: Array, state: State) -> Plan:
    wall = state.plan.wall
    # With a drawn afresh below min(L / cap, 1), ln(L / a) is this height plus an exponential.
    heights = jnp.maximum(state.log_likelihoods, wall.threshold)
    slack = jax.random.exponential(key, heights.shape)
    quantile = ranked(heights + slack, state.seeds + 1)
    threshold = jnp.minimum(jnp.maximum(quantile, just_above(wall.threshold)), state.top)
    # The second test holds where rounding has swallowed the slack.
    inside = (heights + slack > threshold) | (heights >= threshold)
    finished = state.top <= wall.threshold
    acceptance = jnp.where(inside, jnp.zeros_like(heights), -jnp.inf)
    return Plan(Wall(threshold, wall.power), acceptance, state.plan.last, finished)


def _move(
    key: Array, model: Model, state: State, seeds: Array, mesh: Mesh | None
) -> tuple[Chains, Array]:
    return conditional_chains(
        key,
        model,
        state.plan.wall.threshold,
        state.positions[seeds],
        state.log_likelihoods[seeds],
        state.status.tally,
        state.spread,
        length=state.history.log_likelihoods.shape[2],
        max_calls=state.max_calls,
        mesh=mesh,
    )


def _weigh(proposals: Proposals, level: Array, log_likelihoods: Array, offset: Array) -> Array:
    """The last level alone counts. Once h is 0 its weights are equal, and ln Z = ℓ + Σ ln p."""
    log_weights = plain_weights(proposals, level, log_likelihoods, offset)
    return jnp.where(level == proposals.used - 1, log_weights, -jnp.inf)
