"""Scouts, and climbs from the most surprising: annealing finds broad modes, and they high ones."""

import math

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.split import QUARTER_TURN, Target
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, largest, namespace, or_else
from semis_jax.maths.runtime.control import repeat
from semis_jax.maths.runtime.trees import join, pick
from semis_jax.maths.variates import normals, split, subkey
from semis_jax.methods.default import probes
from semis_jax.methods.default.wide import moves
from semis_jax.methods.default.wide.rounds import log_ratios_at
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# Near scouts for each chain. They are drawn from the reference, scaled by a factor in this range.
NEAR_SCOUTS, SPREADS = 32, (1 / 16, 2.5)
# Far scouts for each chain. They are its state, turned towards a prior draw by this angle or more.
FAR_SCOUTS, LEAST_TURN = 4, 0.02
# There are this many kinds of start, each of which has one climb for so many chains.
KINDS, CHAINS_A_CLIMB = 4, 16
# A climb is cut off after this many calls.
MOST_TURNS = 64
# Every other climb first goes up L to this power, past the prior's pull, where a spike may lie.
COLD = 30.0
# The most calls that all this takes for each chain.
COST = NEAR_SCOUTS + FAR_SCOUTS + (2 * MOST_TURNS + 1) * KINDS / CHAINS_A_CLIMB


def peaks(
    key: Array, model: Model, mesh: Mesh | None, target: Target, chains: Point, tally: Tally
) -> tuple[Point, Array, Tally]:
    """The ends of the climbs, and which of them are peaks."""
    xp, keys, each = namespace(key), split(key, 2), len(chains.position) // CHAINS_A_CLIMB
    near, tally = _near_leads(keys[0], model, mesh, target, chains, tally)
    far, tally = _far_leads(keys[1], model, mesh, target, chains, tally)
    starts = xp.concatenate([near, far, chains.position[:each]])
    for powers in (COLD ** (np.arange(len(starts)) % 2), np.ones(len(starts))):
        ends, lanes = moves.ascend(mesh, model, target.reference, starts, powers, MOST_TURNS)
        starts = ends.position
        tally = add_lanes(tally, lanes._replace(padding=lanes.calls.max() - lanes.calls))
    points, tally = probes.gradients_at(model, mesh, ends.position, ends.is_finished, tally)
    return points, ends.is_finished, tally


def _near_leads(
    key: Array, model: Model, mesh: Mesh | None, target: Target, chains: Point, tally: Tally
) -> tuple[Array, Tally]:
    """The scouts of the highest ratios."""
    count, each = len(chains.position), len(chains.position) // CHAINS_A_CLIMB

    def scout(index: Array, carry: tuple[tuple[Array, Array], Tally]) -> tuple[tuple, Tally]:
        drawn = moves.draw(mesh, model, subkey(key, index), target, np.geomspace(*SPREADS, count))
        both = join([carry[0], (drawn.ends.position, or_else(drawn.log_ratios, -math.inf))])
        return pick(both, largest(both[1] - both[1].max(), each)), add_lanes(
            carry[1], drawn.tallies
        )

    none = chains.position[:each], namespace(key).full(each, -math.inf)
    (leads, _), tally = repeat(NEAR_SCOUTS, scout, (none, tally))
    return leads, tally


def _far_leads(
    key: Array, model: Model, mesh: Mesh | None, target: Target, chains: Point, tally: Tally
) -> tuple[Array, Tally]:
    """The scouts of the highest ratios, and as many from all distances."""
    xp, (count, dimension) = namespace(key), chains.position.shape
    turns = np.geomspace(LEAST_TURN, QUARTER_TURN, FAR_SCOUTS * count)[:, None]
    places = xp.tile(chains.position, (FAR_SCOUTS, 1)) * np.cos(turns)
    places = places + np.sin(turns) * normals(key, (len(turns), dimension))
    scouts, tally = probes.gradients_at(model, mesh, places, xp.ones(len(places), bool), tally)
    best = largest(or_else(log_ratios_at(target, scouts), -math.inf), count // CHAINS_A_CLIMB)
    return xp.concatenate([places[best], places[:: -FAR_SCOUTS * CHAINS_A_CLIMB]]), tally
