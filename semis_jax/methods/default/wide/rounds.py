"""One round at the posterior: as in `default.rounds`, with paths of a short ladder for points."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.split import Target
from semis_jax.maths.point import Point, log_prior
from semis_jax.maths.runtime.arrays import Array, namespace, or_else
from semis_jax.maths.runtime.control import either, scan, when
from semis_jax.maths.runtime.trees import join, pick
from semis_jax.maths.variates import normals, split, to_uniform
from semis_jax.methods.default.proposal import MOST_LOG_RATIO
from semis_jax.methods.default.rounds import DRAWS, Draws, landings
from semis_jax.methods.default.wide import moves
from semis_jax.methods.default.wide.annealing import deviation
from semis_jax.methods.default.wide.moves import Gait, Ladder
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# Of the jumps and a local move, in a round.
REPEATS = 4
# The ladder has a rung for each so much variance of ln w, up to this many.
VARIANCE_A_RUNG, MOST_RUNGS = 2.5, 1024
# A ladder's bend lies between these: the first is as good as straight.
BENDS = 0.01, 12.0
# Below this, the deviation of ln w calls for no ladder, whatever it is at the reference.
LEAST_DEVIATION = 0.01
# A ladder's cost is reckoned at this many shares.
SAMPLED_RUNGS = 32


class Round(NamedTuple):
    chains: Point
    draws: Draws
    acceptance: Array  # of the jumps
    tally: Tally


def step(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    target: Target,
    ladder: Ladder,
    gait: Gait,
    chains: Point,
    tally: Tally,
) -> Round:
    xp, count = namespace(key), len(chains.position)

    def ascend(tally: Tally, keys: Array) -> tuple[Tally, tuple[Point, Array]]:
        def further(path: tuple[Tally, tuple[Point, Array]]) -> tuple[Tally, tuple[Point, Array]]:
            climbed = moves.traverse(mesh, model, keys[1], target, path[1][0], gait, ladder, True)
            return add_lanes(path[0], climbed.tallies), climbed[:2]

        drawn = moves.draw(mesh, model, keys[0], target, xp.ones(count))
        return when(ladder.rungs > 0, further, (add_lanes(tally, drawn.tallies), drawn[:2]))

    def repeat(carry: tuple[Point, Tally], keys: Array) -> tuple[tuple, tuple]:
        chains, tally = carry

        def descend() -> tuple[Array, Tally]:
            path = moves.traverse(mesh, model, keys[0], target, chains, gait, ladder, False)
            return path.log_ratios, add_lanes(tally, path.tallies)

        own, tally = either(
            ladder.rungs > 0, descend, lambda: (log_ratios_at(target, chains), carry[1])
        )
        tally, offers = scan(ascend, tally, keys[3:].reshape(DRAWS, 2, -1))
        points, log_ratios = join([pick((chains, own), None), offers])
        log_ratios = xp.minimum(or_else(log_ratios, -np.inf), MOST_LOG_RATIO)
        landed, acceptance = landings(log_ratios, to_uniform(normals(keys[1], (DRAWS, count))))
        chains = pick(points, (landed, np.arange(count)))
        states, _, tallies = moves.walk(mesh, model, keys[2], target, chains, gait, 1, False)
        draws = Draws(points.position, points.log_likelihood, log_ratios)
        return (pick(states, 0), add_lanes(tally, tallies)), (draws, acceptance)

    keys = split(key, REPEATS * (3 + 2 * DRAWS)).reshape(REPEATS, 3 + 2 * DRAWS, -1)
    (chains, tally), (draws, acceptances) = scan(repeat, (chains, tally), keys)
    return Round(chains, draws, acceptances.mean(), tally)


def log_ratios_at(target: Target, points: Point) -> Array:
    """The plain importance weights."""
    reference = target.reference
    log_density = log_prior(reference.white(points.position)) - reference.log_volume
    return (points.log_likelihood - target.log_top) + (log_prior(points.position) - log_density)


def planned(of_draws: Array, of_chains: Array) -> Ladder:
    """The ladder that these plain importance ratios call for."""
    xp, is_finite = namespace(of_draws), of_draws > -np.inf
    shares, values = is_finite / is_finite.sum(), xp.where(is_finite, of_draws, 0.0)
    first = xp.sqrt(shares @ (values - shares @ values) ** 2)
    last = xp.maximum(deviation(of_chains), LEAST_DEVIATION)
    bend = xp.clip(or_else(xp.log(first / last), 0.0), *BENDS)
    length = last * bend / -xp.expm1(-bend)
    return Ladder(xp.minimum(length**2 // VARIANCE_A_RUNG, MOST_RUNGS).astype(np.int32), bend)


def costs(ladder: Ladder, gait: Gait) -> tuple[Array, Array]:
    """The most calls that a round takes for each chain: with no ladder, and for each gap of one."""
    shares = ladder._replace(rungs=SAMPLED_RUNGS - 1).share_at(np.arange(1, SAMPLED_RUNGS + 1))
    leaps = moves.leaps_for(moves.eased(gait, shares)).mean()
    return REPEATS * (DRAWS + moves.leaps_for(gait)), REPEATS * (DRAWS + 1) * leaps


def cost(ladder: Ladder, gait: Gait) -> Array:
    fixed, each = costs(ladder, gait)
    return fixed + each * (ladder.rungs + 1) * (ladder.rungs > 0)
