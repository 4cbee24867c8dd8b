"""Take the chains from the prior to the posterior, with a reference that follows them.

They are never resampled, so each keeps to the mode that it finds. Nor are they weighed, so the
power can double at each level, whatever the dimension: the bridge gives ln Z.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.tempering import (
    NEARLY_ONE,
    Temperature,
    log_increments,
    next_temperature,
)
from semis_jax.maths.estimators.weights import log_mean, systematic_resample
from semis_jax.maths.kernels.split import Target
from semis_jax.maths.low_rank import fitting
from semis_jax.maths.low_rank.form import LowRank
from semis_jax.maths.point import Point, score
from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import scan_stack, switch
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import subkey, uniform
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.tempering import KEPT_SHARE
from semis_jax.methods.default.wide import moves
from semis_jax.methods.default.wide.moves import Gait
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# The power grows by at least this factor at each level.
GROWTH = 2.0
# A fit has at least this many points, and at the posterior this many times its usual number.
FEWEST_POINTS, FINAL_POINTS = 1024, 2
# A reference that only guides the moves may add this to the variance of ln w, for fewer axes.
ROUGH = 0.5
# A mode is of no account this many nats below ln Z.
NO_ACCOUNT = 10.0
# A normal variable's deviation, in median distances from the median.
DEVIATION = 1.4826


class Annealing(NamedTuple):
    power: Array  # of the last level
    log_evidences: Array  # by each chain's own thermodynamic integration, up to that power
    heights: Array  # each chain's mean ln L there
    spread: Array  # the deviation of ln L there
    error: Array  # of the integration

    @property
    def log_evidence(self) -> Array:
        """Short of the posterior, a lower bound."""
        return self.log_evidences.mean() + (1 - self.power) * self.heights.mean()


def begin(key: Array, draws: Point, log_mass: Array, count: int) -> tuple[Annealing, Array]:
    """The first level is by importance sampling. Also gives the draws that become the chains."""
    xp, values = namespace(key), draws.log_likelihood
    old = Temperature(values.max(), xp.zeros(()))
    new = next_temperature(old, values[None], KEPT_SHARE)
    increments = log_increments(old, new, values)
    chosen = systematic_resample(uniform(key), increments, count)
    log_evidence = log_mass + log_mean(increments) + new.power * new.log_top
    heights = values[chosen]
    return Annealing(new.power, xp.full(count, log_evidence), heights, heights.std(), 0.0), chosen


def walks_for(size: Array, is_final: Array, dimension: int, chains: int) -> Array:
    """How many walks give the points for a fit of the `size`-th size."""
    xp = namespace(size, is_final)
    points = np.maximum(fitting.POINTS_AN_AXIS * np.array(fitting.sizes(dimension)), FEWEST_POINTS)
    walks = xp.asarray(np.ceil(points / (moves.LENGTH * chains)).astype(int))[size]
    return walks * xp.where(is_final, FINAL_POINTS, 1)


def gather(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    target: Target,
    walks: Array,
    chains: Point,
    gait: Gait,
    tally: Tally,
) -> tuple[Point, Gait, Tally]:
    """The stack of the chains' states, as [state, chain], over some walks that tune themselves."""

    def walk(carry: tuple[Point, Gait, Tally], index: Array) -> tuple[tuple, Point]:
        chains, gait, tally = carry
        own = subkey(key, index)
        states, gait, tallies = moves.walk(
            mesh, model, own, target, chains, gait, moves.LENGTH, True
        )
        return (pick(states, -1), gait, add_lanes(tally, tallies)), states

    count, dimension = chains.position.shape
    room = int(walks_for(np.int32(-1), np.True_, dimension, count))
    (_, gait, tally), states = scan_stack(walk, (chains, gait, tally), walks, room)
    return merged(states), gait, tally


def integrated(old: Annealing, power: Array, values: Array, count: Array) -> Annealing:
    """Up to `power`, where the chains' first `count` states have these values of ln L.

    Between two powers the mean of ln L is taken to be a hyperbola, as on a normal posterior.
    """
    xp, rows = namespace(values), np.arange(len(values))
    weights = ((rows >= count // 2) & (rows < count)) / (count - count // 2)
    heights = weights @ values
    spread = xp.sqrt(weights @ xp.mean((values - heights.mean()) ** 2, axis=1))
    bend = 0.5 + xp.tanh(xp.nan_to_num(xp.log(old.spread / spread)) / 3) / 2
    gap, rise = power - old.power, heights - old.heights
    error = xp.hypot(old.error, gap * (bend - 0.5) * rise.mean())
    return Annealing(
        power, old.log_evidences + gap * (old.heights + bend * rise), heights, spread, error
    )


def next_power(annealing: Annealing) -> Array:
    xp = namespace(annealing.power)
    old = Temperature(annealing.heights.max(), annealing.power)
    weighable = next_temperature(old, annealing.heights[None], KEPT_SHARE).power
    power = xp.maximum(weighable, GROWTH * annealing.power)
    return xp.where(power > NEARLY_ONE, 1.0, power)


def refitted(
    old: LowRank, power: Array, states: Point, count: Array, size: Array, negligible: Array
) -> LowRank:
    """To the first `count` states, and to the scores that they have at this power."""
    xp, (length, chains, dimension) = namespace(power), states.position.shape
    weights = xp.repeat(np.arange(length) < count, chains) * 1.0
    points = fitting.Scored(*merged((states.position, score(power, states))), weights)
    return switch(
        size, [partial(fitting.fit, old, points, negligible, n) for n in fitting.sizes(dimension)]
    )


def stragglers(heights: Array, least_log_evidence: Array) -> Array:
    """Chains whose L would be of no account even over the whole prior, by a lower bound on ln Z."""
    return heights < namespace(heights).minimum(least_log_evidence, heights.max()) - NO_ACCOUNT


def deviation(values: Array) -> Array:
    """By medians, so that a few stray chains don't count."""
    xp = namespace(values)
    return DEVIATION * xp.median(abs(values - xp.median(values)))


def replacements(is_lost: Array) -> Array:
    """For each chain its own place; or if it is lost, that of one that isn't."""
    xp, own = namespace(is_lost), np.arange(len(is_lost))
    kept = xp.argsort(is_lost, stable=True)
    return xp.where(is_lost, kept[xp.cumsum(is_lost) % xp.sum(~is_lost)], own)
