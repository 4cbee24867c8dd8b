"""SeMIS as Li, He and Liao give it: soft walls, slice sampling and the balance heuristic."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators.balance import Proposals, balance_shares, balance_weights
from semis_jax.maths.estimators.threshold import just_above, soft_threshold
from semis_jax.maths.estimators.walls import Wall, log_acceptance
from semis_jax.maths.kernels.elliptical import KERNELS
from semis_jax.methods.paper.ladder import Plan, Rules, SliceMove, State
from semis_jax.methods.paper.method import LadderMethod
from semis_jax.methods.settings import one_of, store

# The paper's rule: a level is the last if ln r, its ln cap less the largest ln L, is above this.
_LAST_LOG_RATIO = -1e-4


@dataclasses.dataclass(frozen=True)
class PaperSeMIS(LadderMethod):
    """The paper's algorithm, with its misprints corrected. `SeMIS.paper(...)` makes one.

    Args:
        num_samples: samples a level, N. They come from N·p chains of 1/p steps.
        level_probability: the mean acceptance p from one level into the next.
        kernel: "coordinate" gives each coordinate its own angle, and "single" gives all one.
        max_levels: the most levels, the prior included.
        max_calls: the most likelihood calls. Reaching either limit makes the result unreliable.
    """

    kernel: str = "coordinate"

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, kernel=one_of("kernel", self.kernel, KERNELS))

    @property
    def _rules(self) -> Rules:
        return Rules(_plan, SliceMove(self.kernel), _weigh, balance_shares)


def _plan(key: Array, state: State) -> Plan:
    values, wall = state.log_likelihoods, state.plan.wall
    threshold = soft_threshold(values, wall.threshold, state.seeds)
    threshold = jnp.minimum(jnp.maximum(threshold, just_above(wall.threshold)), state.top)
    upper = Wall(threshold, wall.power)
    # A last level that finds most of Z above its cap wasn't the posterior after all.
    excess = jax.nn.logsumexp(jnp.maximum(values - wall.threshold, 0.0), where=values > -jnp.inf)
    log_size = state.history.log_sizes[state.status.num_levels]
    finished = state.plan.last & (excess - log_size < math.log(2))
    last = threshold - state.top >= _LAST_LOG_RATIO
    return Plan(upper, log_acceptance(wall, upper, values), last, finished)


def _weigh(proposals: Proposals, level: Array, log_likelihoods: Array, offset: Array) -> Array:
    return balance_weights(proposals, log_likelihoods, offset)
