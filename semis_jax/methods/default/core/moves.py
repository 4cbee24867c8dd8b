"""Moves of all the chains at once: Hamiltonian or, with no gradient, elliptical slices."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels.frames import Frames
from semis_jax.maths.kernels.quick import hashed_key, hashed_normals
from semis_jax.maths.kernels.split import QUARTER_TURN, Fate, Target, split_move
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import to_uniform, typed_key
from semis_jax.methods.default.moves import slices
from semis_jax.methods.default.moves.contract import Setting, Tuning, Walk
from semis_jax.methods.default.moves.hamiltonian import (
    BROKEN_SHARE,
    JITTER,
    LEAST_STEP,
    MOST_LEAPS,
    TARGET_ACCEPTANCE,
)
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally
from semis_jax.modelling.model import Model

# ln angle changes by this times the surplus of acceptance over the target.
ANGLE_GAIN = 2.0
# Trajectories are shortened if more than this share of them end where L is zero.
MOST_BLOCKED = 0.5
# A chain whose move had less than this chance shortens its own leaps, and any other lengthens them
# up to the common ones. So no chain is left behind in a narrow place.
HOPELESS = 0.01
# The factors by which they do.
SHORTER, LONGER = 0.25, 2.0


class Mover(NamedTuple):
    """What a program is compiled for."""

    model: Model
    mesh: Mesh | None
    use_gradient: bool


class Adaptation(NamedTuple):
    angle: Array  # of one leap
    turn: Array  # of a whole trajectory
    shares: Array | float  # of that angle, for each chain
    tuning: Tuning  # of the slices, and whether the gradient is of use


class Path(NamedTuple):
    """The distributions through which annealed importance sampling takes a proposal's draws."""

    rungs: Array
    bend: Array  # ln of the deviation of ln w at the proposal, over that at the posterior

    def share_at(self, rung: Array) -> Array:
        """Rungs are equally hard to take if that deviation falls as it would between normals."""
        return jnp.expm1(self.bend * rung / (self.rungs + 1)) / jnp.expm1(self.bend)


def walk(
    key: Array,
    mover: Mover,
    target: Target,
    count: int,
    allowance: Array | int,
    chains: Point,
    adaptation: Adaptation,
    tally: Tally,
) -> tuple[Point, Adaptation, Tally]:
    """Every state of `count` moves, which adapt, and each cost at most about `allowance` calls."""

    def advance(carry: tuple[Point, Adaptation, Tally], index: Array) -> tuple[tuple, Point]:
        moved = move(hashed_key(key, index), mover, target, allowance, False, *carry)
        return moved, moved[0]

    start = chains, adaptation, no_calls(chains)
    (_, adaptation, lanes), states = jax.lax.scan(advance, start, jnp.arange(count))
    return states, adaptation, add_lanes(tally, lanes)


def move(
    key: Array,
    mover: Mover,
    target: Target,
    allowance: Array | int,
    is_stale: bool,
    chains: Point,
    adaptation: Adaptation,
    lanes: Tally,
) -> tuple[Point, Adaptation, Tally]:
    """One move, which leaves the target invariant, and the adaptation that it calls for."""
    if mover.use_gradient:
        moved = _leap(key, mover, target, None, allowance, is_stale, chains, adaptation, lanes)
        return moved[0], _adapted(adaptation, *moved[:2]), moved[2]
    frame = cast(Frame, target.preconditioner)  # slices run only where it is dense
    frames = Frames(pick(frame, None), jnp.zeros(len(lanes.calls), int))
    setting = Setting(target.temperature.power, frames, allowance, False, True)
    before = Walk(chains, chains.gradient, lanes, adaptation.tuning)
    after = slices.move(typed_key(key), mover.model, mover.mesh, setting, before)
    return after.chains, adaptation._replace(tuning=after.tuning), after.tallies


def traverse(
    key: Array,
    mover: Mover,
    target: Target,
    path: Path,
    is_upward: Array | bool,
    starts: Point,
    adaptation: Adaptation,
    tally: Tally,
) -> tuple[Point, Array, Tally]:
    """Annealed importance sampling (Neal, 2001) from the proposal's draws, or down to it.

    Either way a path's ratio is the same function of its points, so paths can stand for points in
    a bridge (Bennett, 1976; Crooks, 2000). With no rungs it is the plain importance weight.
    """

    def gap_after(index: Array | int) -> Array:
        lower = jnp.where(is_upward, index, path.rungs - index)
        return path.share_at(lower + 1) - path.share_at(lower)

    def take(index: Array, carry: tuple[Point, Array, Tally]) -> tuple[Point, Array, Tally]:
        points, log_ratios, lanes = carry
        share = path.share_at(jnp.where(is_upward, index, path.rungs + 1 - index))
        own, eased = hashed_key(key, index), _eased(adaptation, share)
        points, _, lanes = _leap(own, mover, target, share, MOST_LEAPS, False, points, eased, lanes)
        return points, log_ratios + gap_after(index) * target.log_ratios(*points[:2]), lanes

    start = starts, gap_after(0) * target.log_ratios(*starts[:2]), no_calls(starts)
    ends, log_ratios, lanes = jax.lax.fori_loop(1, path.rungs + 1, take, start)
    return ends, log_ratios, add_lanes(tally, lanes)


def leaps_for(adaptation: Adaptation, allowance: Array | int = MOST_LEAPS) -> Array:
    most = jnp.clip(jnp.floor(allowance), 1, MOST_LEAPS)
    return jnp.clip(jnp.round(adaptation.turn / adaptation.angle), 1, most).astype(jnp.int32)


def no_calls(points: Point) -> Tally:
    return jax.vmap(lambda position: empty_tally(len(position)))(points.position)


def _eased(adaptation: Adaptation, share: Array) -> Adaptation:
    """The stiffest direction that the proposal misses grows as the root of the share."""
    least = jnp.minimum(adaptation.turn, QUARTER_TURN)
    angle = jnp.minimum(adaptation.angle / jnp.sqrt(share), least)
    return Adaptation(angle, least + share * (adaptation.turn - least), 1.0, adaptation.tuning)


def _leap(
    key: Array,
    mover: Mover,
    target: Target,
    share: Array | None,
    allowance: Array | int,
    is_stale: bool,
    chains: Point,
    adaptation: Adaptation,
    lanes: Tally,
) -> tuple[Point, Fate, Tally]:
    normals = hashed_normals(key, (len(chains.position), mover.model.dimension + 2))
    momenta, (accept, jitter) = normals[:, :-2], to_uniform(normals[:, -2:]).T
    angles = adaptation.angle * adaptation.shares * (JITTER[0] + (JITTER[1] - JITTER[0]) * jitter)
    leaps = leaps_for(adaptation, allowance - is_stale)
    one = partial(split_move, mover.model, target, share, leaps, is_stale)
    return map_chains(one, mover.mesh, chains, momenta, angles, accept, lanes)


def _adapted(old: Adaptation, chains: Point, fates: Fate) -> Adaptation:
    is_broken = ~jnp.isfinite(chains.gradient.sum(axis=1))
    # As one array, the three means are one kernel to compile.
    chance, blocked, broken = jnp.stack([*fates, is_broken], axis=1).mean(axis=0)
    surplus = chance / jnp.maximum(1 - blocked, 1 / len(is_broken)) - TARGET_ACCEPTANCE
    turn = jnp.minimum(old.turn * jnp.exp(MOST_BLOCKED - blocked), QUARTER_TURN)
    angle = jnp.minimum(old.angle * jnp.exp(ANGLE_GAIN * surplus), turn)
    factors = jnp.where((fates.chance < HOPELESS) & ~fates.is_blocked, SHORTER, LONGER)
    is_usable = old.tuning.use_gradient & (angle > LEAST_STEP * turn) & (broken <= BROKEN_SHARE)
    tuning = old.tuning._replace(use_gradient=is_usable)
    return Adaptation(angle, turn, jnp.minimum(old.shares * factors, 1.0), tuning)
