"""Whether the posterior has mass that the reference doesn't serve.

A chain or a peak is suspect if its importance weight is far above the usual. Copies of it then get
a reference of their own. It is cleared if they drain into the bulk, as from a funnel's neck, or if
that reference shows their mode to be of no account.
"""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.split import QUARTER_TURN, Target
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, histogram, largest, namespace, or_else
from semis_jax.maths.runtime.control import loop
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import normals, subkey
from semis_jax.methods.default import probes
from semis_jax.methods.default.verdict import has_changed
from semis_jax.methods.default.wide import annealing, moves
from semis_jax.methods.default.wide.moves import Gait
from semis_jax.methods.default.wide.rounds import log_ratios_at
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# A ratio is far above the usual at this many deviations and nats.
OUTLYING_DEVIATIONS, OUTLYING_NATS = 6.0, 4.0
# Scouts for each chain. They are turned towards a draw of the prior by at least this angle.
SCOUTS, LEAST_TURN = 4, 0.02
# One climb is made for this many chains, of at most this many calls.
CHAINS_A_CLIMB, MOST_TURNS = 8, 64
# Every other climb first goes up L to this power, past the prior's pull, where a spike may lie.
COLD = 30.0
# A suspect is cleared when this share of its copies is.
CLEARED_SHARE = 0.95
# A trial ends after this many levels, or after this many in a row at which the copies are steady.
MOST_LEVELS, STEADY_LEVELS = 48, 8
# It takes this many of those to weigh a mode by.
WEIGHING_LEVELS = 3


class _Trial(NamedTuple):
    copies: Point
    suspects: Array  # whose copy each is
    is_open: Array
    target: Target
    gait: Gait
    level: Array
    steady: Array
    tally: Tally


def peaks(
    key: Array, model: Model, mesh: Mesh | None, target: Target, chains: Point, tally: Tally
) -> tuple[Point, Array, Tally]:
    """The ends of climbs, and which are peaks. Annealing favours broad modes, and these high ones.

    Half start from the scouts of the highest ratios, and the rest from chains and any scouts.
    """
    xp, (count, dimension) = namespace(key), chains.position.shape
    turns = np.geomspace(LEAST_TURN, QUARTER_TURN, SCOUTS * count)[:, None]
    places = xp.tile(chains.position, (SCOUTS, 1)) * np.cos(turns)
    places = places + np.sin(turns) * normals(key, (SCOUTS * count, dimension))
    scouts, tally = probes.gradients_at(model, mesh, places, xp.ones(len(places), bool), tally)
    quarter = max(count // CHAINS_A_CLIMB // 4, 1)
    best = largest(or_else(log_ratios_at(target, scouts), -math.inf), 2 * quarter)
    others = places[len(places) // quarter - 1 :: len(places) // quarter][:quarter]
    starts = xp.concatenate([places[best], others, chains.position[:quarter]])
    for powers in (COLD ** (np.arange(len(starts)) % 2), np.ones(len(starts))):
        ends, lanes = moves.ascend(mesh, model, target.reference, starts, powers, MOST_TURNS)
        starts = ends.position
        tally = add_lanes(tally, lanes._replace(padding=lanes.calls.max() - lanes.calls))
    points, tally = probes.gradients_at(model, mesh, ends.position, ends.is_finished, tally)
    return points, ends.is_finished, tally


def search_cost(count: int) -> float:
    """The most calls that `peaks` takes for each chain."""
    return SCOUTS + (2 * MOST_TURNS + 1) * max(1 / CHAINS_A_CLIMB, 4 / count)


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
        return trial.is_open & can_pay & has_time

    def advance(trial: _Trial) -> _Trial:
        own, given = subkey(key, trial.level), (trial.copies, trial.gait, trial.tally)
        states, gait, tally = annealing.gather(own, model, mesh, trial.target, walks, *given)
        copies = pick(states, length - 1)
        steady = (trial.steady + 1) * ~has_changed(copies[1] - trial.copies[1])
        is_home = log_ratios_at(home, copies) < limits[0]
        # Within a mode, a weight is seldom far below the mode's Z, whatever the reference.
        is_light = (log_ratios_at(trial.target, copies) < limits[1]) & (steady >= WEIGHING_LEVELS)
        sums = (histogram(trial.suspects, x, len(is_suspect)) for x in (is_home | is_light, 1.0))
        is_done = xp.divide(*sums)[trial.suspects] >= CLEARED_SHARE
        places = annealing.replacements(is_done & ~is_done.all())
        states = pick(states, np.s_[:, places])
        reference = annealing.refitted(trial.target.reference, home.power, states, length, size)
        return _Trial(
            pick(copies, places),
            trial.suspects[places],
            ~is_done.all(),
            home._replace(reference=reference),
            gait._replace(own_shares=gait.own_shares[places]),
            trial.level + 1,
            steady * ~is_done.any(),
            tally,
        )

    ranked = xp.argsort(~is_suspect, stable=True)
    suspects = ranked[np.arange(count) % xp.maximum(is_suspect.sum(), 1)]
    start = pick(candidates, suspects), suspects, is_suspect.any(), home, gait
    trial = loop(is_going, advance, _Trial(*start, 0 * size, 0 * size, tally))
    return ~trial.is_open, trial.tally
