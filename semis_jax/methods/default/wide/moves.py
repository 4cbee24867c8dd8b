"""The programs that hold the likelihood: draws, a walk, a short ladder, and climbs to peaks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels import slopes
from semis_jax.maths.kernels.climb import End, climb
from semis_jax.maths.kernels.split import (
    QUARTER_TURN,
    Fate,
    Site,
    Target,
    site_at,
    site_of,
    split_move,
)
from semis_jax.maths.low_rank.form import Colour, LowRank
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.compilation import routine
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.runtime.trees import put
from semis_jax.maths.variates import normal_block, to_uniform, typed_key
from semis_jax.modelling.evaluation import Tally, empty_tally
from semis_jax.modelling.model import Model

# The most moves in one walk.
LENGTH = 4
# ln angle changes by this times the surplus of acceptance over the target.
TARGET_ACCEPTANCE, GAIN = 0.75, 2.0
# Trajectories are shortened if more than this share of them end where L is zero.
MOST_BLOCKED = 0.5
# A trajectory costs at most this many calls, however small the angle.
MOST_LEAPS = 32
# Angles are spread over this range of the tuned one, so that no period of the target is hit.
JITTER = 0.7, 1.1
# While tuning, a chain whose move had less than this chance divides its own angle by this factor,
# and any other doubles it, up to the tuned one. So no chain is left behind in a narrow place.
HOPELESS, CAUTION = 0.01, 4.0


class Gait(NamedTuple):
    angle: Array  # of one leap
    turn: Array  # of a whole trajectory
    most_leaps: Array
    own_shares: Array  # of the angle, for each chain


class Ladder(NamedTuple):
    rungs: Array
    bend: Array  # ln of the deviation of ln w at the reference, over that at the posterior

    def share_at(self, rung: Array) -> Array:
        """Rungs are equally hard to take if that deviation falls as it would between normals."""
        xp = namespace(self.bend)
        return xp.expm1(self.bend * rung / (self.rungs + 1)) / xp.expm1(self.bend)


class Walked(NamedTuple):
    states: Point  # [move, chain]; rows past the number of moves are zero
    gait: Gait
    tallies: Tally  # of each chain


class Paths(NamedTuple):
    ends: Point
    log_ratios: Array  # of each whole path
    tallies: Tally


def leaps_for(gait: Gait) -> Array:
    xp = namespace(gait.angle)
    return xp.clip(xp.round(gait.turn / gait.angle), 1, gait.most_leaps).astype(xp.int32)


@routine("the moves", static_argnums=(0,))
def walk(
    mesh: Mesh | None,
    model: Model,
    key: Array,
    target: Target,
    chains: Point,
    gait: Gait,
    moves: Array,
    adapt: Array,
) -> Walked:
    """Up to `LENGTH` moves. If they `adapt`, they don't leave the target exactly invariant."""

    def advance(index: Array, carry: tuple[Site, Walked]) -> tuple[Site, Walked]:
        sites, (states, gait, tallies) = carry
        own = jax.random.fold_in(typed_key(key), index)
        sites, fates, tallies = _move(mesh, model, own, target, 1.0, gait, sites, tallies)
        gait = jax.tree.map(partial(jnp.where, adapt), _tuned(gait, fates), gait)
        return sites, Walked(put(states, index, sites.point), gait, tallies)

    states = jax.tree.map(lambda leaf: jnp.zeros((LENGTH, *leaf.shape)), chains)
    start = _sites_of(target, chains), Walked(states, gait, _no_calls(chains))
    return jax.lax.fori_loop(0, moves, advance, start)[1]


def _tuned(gait: Gait, fates: Fate) -> Gait:
    blocked, free = fates.is_blocked.mean(), jnp.maximum(jnp.sum(~fates.is_blocked), 1)
    angle = gait.angle * jnp.exp(GAIN * (fates.chance.sum() / free - TARGET_ACCEPTANCE))
    turn = jnp.minimum(gait.turn * jnp.exp(MOST_BLOCKED - blocked), QUARTER_TURN)
    is_hopeless = (fates.chance < HOPELESS) & ~fates.is_blocked
    shares = jnp.minimum(gait.own_shares * jnp.where(is_hopeless, 1 / CAUTION, 2.0), 1.0)
    return Gait(jnp.minimum(angle, turn), turn, gait.most_leaps, shares)


@routine("the short ladder", static_argnums=(0,))
def traverse(
    mesh: Mesh | None,
    model: Model,
    key: Array,
    target: Target,
    starts: Point,
    gait: Gait,
    shape: Ladder,
    is_upward: Array,
) -> Paths:
    """Annealed importance sampling (Neal, 2001) from draws of the reference, or down to it.

    Either way a path's ratio is the same function of its points, so paths can stand for points in
    a bridge (Bennett, 1976; Crooks, 2000). With no rungs it is the plain importance weight.
    """

    def take(index: Array, carry: tuple[Site, Array, Tally]) -> tuple[Site, Array, Tally]:
        sites, log_ratios, tallies = carry
        rung = jnp.where(is_upward, index, shape.rungs + 1 - index)
        share, own = shape.share_at(rung), jax.random.fold_in(typed_key(key), index)
        sites, _, tallies = _move(
            mesh, model, own, target, share, eased(gait, share), sites, tallies
        )
        gap = abs(shape.share_at(jnp.where(is_upward, rung + 1, rung - 1)) - share)
        return sites, log_ratios + gap * sites.log_ratio, tallies

    sites = _sites_of(target, starts)
    gap = jnp.where(is_upward, shape.share_at(1), 1 - shape.share_at(shape.rungs))
    start = sites, gap * sites.log_ratio, _no_calls(starts)
    sites, log_ratios, tallies = jax.lax.fori_loop(1, shape.rungs + 1, take, start)
    return Paths(sites.point, log_ratios, tallies)


def eased(gait: Gait, share: Array) -> Gait:
    """The stiffest direction that the reference misses grows as the root of the share."""
    return gait._replace(angle=namespace(share).minimum(gait.angle / share**0.5, gait.turn))


@routine("the draws", static_argnums=(0,))
def draw(mesh: Mesh | None, model: Model, key: Array, target: Target, spreads: Array) -> Paths:
    """From the reference, each `spreads` times as wide, and their plain importance ratios.

    An invalid ln L is a fault only where the spread is 1.
    """

    def one(normals: Array, spread: Array) -> tuple[Site, Tally]:
        return site_at(model, target, spread * normals, empty_tally(len(normals)), spread == 1)

    normals = normal_block(typed_key(key), (len(spreads), model.dimension))
    sites, tallies = map_chains(one, mesh, normals, spreads)
    return Paths(sites.point, sites.log_ratio, tallies)


@routine("the climbs to peaks", static_argnums=(0,))
def ascend(
    mesh: Mesh | None,
    model: Model,
    reference: LowRank,
    starts: Array,
    powers: Array,
    most_turns: Array,
) -> tuple[End, Tally]:
    """Each climb is up prior × L^power, for a power of its own."""
    frame = Frame(reference.centre, None, Colour(reference), None)

    def one(start: Array, power: Array) -> tuple[End, Tally]:
        def slope(*where: Any) -> tuple[Array, Array, Tally]:
            value, gradient, tally = slopes.exact(*where)
            return power * value, power * gradient, tally

        return climb(slope, model, frame, most_turns, start)

    return map_chains(one, mesh, starts, powers)


def _move(
    mesh: Mesh | None,
    model: Model,
    key: Array,
    target: Target,
    share: Array,
    gait: Gait,
    sites: Site,
    tallies: Tally,
) -> tuple[Site, Fate, Tally]:
    normals = normal_block(key, (len(sites.white), model.dimension + 2))
    momenta, (accept, jitter) = normals[:, :-2], to_uniform(normals[:, -2:]).T
    angles = gait.angle * gait.own_shares * (JITTER[0] + (JITTER[1] - JITTER[0]) * jitter)
    one = partial(split_move, model, target, share, leaps_for(gait))
    return map_chains(one, mesh, sites, momenta, angles, accept, tallies)


def _sites_of(target: Target, points: Point) -> Site:
    return jax.vmap(lambda point: site_of(target, target.reference.white(point.position), point))(
        points
    )


def _no_calls(points: Point) -> Tally:
    return jax.vmap(lambda position: empty_tally(len(position)))(points.position)
