"""Whether the posterior has mass that the reference doesn't serve.

A chain or a peak is suspect if its importance weight is far above the usual. Copies of it then get
a reference of their own. It is cleared if they drain into the bulk, as from a funnel's neck, or if
that reference shows their mode to be of no account.
"""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.split import Target
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, histogram, namespace
from semis_jax.maths.runtime.control import loop, when
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import subkey
from semis_jax.methods.default.verdict import has_changed
from semis_jax.methods.default.wide import annealing, moves
from semis_jax.methods.default.wide.moves import Gait
from semis_jax.methods.default.wide.rounds import log_ratios_at
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# A ratio is far above the usual at this many deviations and nats.
OUTLYING_DEVIATIONS, OUTLYING_NATS = 6.0, 4.0
# A suspect is cleared when less than this share of it is left.
LEFT_OVER = 0.05
# A fit needs the states of one in this many copies.
FEWEST_PART = 4
# A trial ends after this many levels, or after this many in a row at which the copies are steady.
MOST_LEVELS, STEADY_LEVELS = 48, 8
# It takes this many of those to weigh a mode by.
WEIGHING_LEVELS = 3


class _Trial(NamedTuple):
    copies: Point
    suspects: Array  # whose copy each is
    shares: Array  # of its suspect, that each stands for
    target: Target
    gait: Gait
    level: Array
    steady: Array
    tally: Tally


def usual_limit(log_ratios: Array) -> Array:
    """Above this a ratio is suspect, given the chains' own."""
    margin = OUTLYING_DEVIATIONS * annealing.deviation(log_ratios) + OUTLYING_NATS
    return namespace(log_ratios).median(log_ratios) + margin


def is_cleared(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    home: Target,
    gait: Gait,
    size: Array,
    candidates: Point,
    is_suspect: Array,
    limits: tuple[Array, Array],
    last_call: Array,
    tally: Tally,
) -> tuple[Array, Tally]:
    """Whether all the suspects are, by the time that the tally would pass `last_call`.

    `limits` are the highest usual ratio, and the ln Z under which a mode is of no account.
    """
    xp, count = namespace(key), len(gait.own_shares)
    walks = annealing.walks_for(size, np.False_, candidates.position.shape[1], count)
    length = moves.LENGTH * walks

    def is_going(trial: _Trial) -> Array:
        can_pay = (last_call - trial.tally.calls) / count >= length * gait.most_leaps
        has_time = (trial.level < MOST_LEVELS) & (trial.steady < STEADY_LEVELS)
        return trial.shares.any() & can_pay & has_time

    def advance(trial: _Trial) -> _Trial:
        own, given = subkey(key, trial.level), (trial.copies, trial.gait, trial.tally)
        states, gait, tally = annealing.gather(own, model, mesh, trial.target, walks, *given)
        copies = pick(states, length - 1)
        steady = (trial.steady + 1) * ~has_changed(copies[1] - trial.copies[1])
        is_home = log_ratios_at(home, copies) < limits[0]
        # Within a mode, a weight is seldom far below the mode's Z, whatever the reference.
        is_light = (log_ratios_at(trial.target, copies) < limits[1]) & (steady >= WEIGHING_LEVELS)
        shares = xp.where(is_home | is_light, 0.0, trial.shares)
        remaining = histogram(trial.suspects, shares, len(is_suspect))[trial.suspects]
        shares = xp.where(remaining < LEFT_OVER, 0.0, shares)
        # The copies that are left take the others' places, so that the reference follows them.
        places = annealing.replacements((shares == 0) & shares.any())
        is_fitted = xp.sum(shares > 0) >= count // FEWEST_PART
        reference = when(
            is_fitted,
            lambda old: annealing.refitted(
                old, home.power, pick(states, np.s_[:, places]), length, size, annealing.ROUGH
            ),
            trial.target.reference,
        )
        return _Trial(
            pick(copies, places),
            trial.suspects[places],
            shares[places] / histogram(places, 1.0, count)[places],
            home._replace(reference=reference),
            gait._replace(own_shares=gait.own_shares[places]),
            trial.level + 1,
            steady * (shares > 0).all(),
            tally,
        )

    ranked = xp.argsort(~is_suspect, stable=True)
    suspects = ranked[np.arange(count) % xp.maximum(is_suspect.sum(), 1)]
    shares = is_suspect.any() / histogram(suspects, 1.0, len(is_suspect))[suspects]
    start = pick(candidates, suspects), suspects, shares, home, gait
    trial = loop(is_going, advance, _Trial(*start, 0 * size, 0 * size, tally))
    return ~trial.shares.any(), trial.tally
