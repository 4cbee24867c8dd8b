"""The last resort, for a posterior that no proposal fits: annealing from the prior (Neal, 2001).

In a round each chain's state descends a long ladder to the prior, and a prior draw climbs it. The
paths then stand for their points in the jump and in the bridge (Bennett, 1976; Crooks, 2000). They
overlap more the more rungs they have, so this converges whatever the posterior's shape.
"""

import math
from typing import NamedTuple

import numpy as np

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.frame import Frame, refit_frame, stretched, unit_frame
from semis_jax.maths.kernels.frames import Frames
from semis_jax.maths.point import Point, score
from semis_jax.maths.runtime.arrays import Array, precise
from semis_jax.maths.runtime.trees import choose_rows, filled, pick, put, stack
from semis_jax.maths.symmetry import fold, scattered
from semis_jax.maths.variates import normals, split, subkey, to_uniform
from semis_jax.methods.default.bridge import Draws
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.moves.contract import Setting, Tuning
from semis_jax.methods.default.moves.walking import Walker, least_cost, walk
from semis_jax.methods.default.probes import gradients_at
from semis_jax.methods.default.remedies import rounds
from semis_jax.methods.default.remedies.proposal import Proposal
from semis_jax.modelling.evaluation import Tally

# The first round only measures the paths, with this many rungs for each level of the ladder.
FIRST_RUNGS = 3
# A step takes this many rungs, so that a run can stop or be saved on the way.
RUNGS_A_STEP = 16
# Up to this gap between the median ln weights down and up, more paths gain as much as longer ones.
AIMED_GAP = 3.0
# Beyond this one, a few hundred paths each way hardly overlap.
HOPELESS_GAP = 16.0
# The first round and two like it cost about this many times what the ladder did.
LADDERS = 12
# A round may cost this many times what was foreseen.
MARGIN = 1.1
# Between two of a round's samples there is a walk at the posterior, and another for so many rungs.
RUNGS_A_WALK = 128


class Paths(NamedTuple):
    powers: Array  # of the ladder's levels, between which the rungs are spread evenly
    frame: Frame  # of the posterior with all its copies
    rungs: Array
    taken: Array  # in this round: down, and then up
    points: Point  # where the paths have got to
    log_ratios: Array  # so far: of the paths down, and of those up
    calls: Array  # that this round has taken, or else the last


class Climber(NamedTuple):
    """What the moves along a path need."""

    walker: Walker
    proposal: Proposal  # for its symmetry, and the sizes of its programs
    tuning: Tuning
    tally: Tally
    max_calls: Array


def begin(key: Array, climber: Climber, powers: Array, states: Point) -> Paths:
    points, old = _in_any_copy(key, climber, merged(states)), climber.proposal.frame
    weights = np.full(len(points.position), 1 / len(points.position))
    given = points.position, score(1.0, points), weights, climber.tuning.use_gradient
    chains, rungs = pick(states, -1), FIRST_RUNGS * (len(powers) - 1)
    log_ratios = np.zeros((2, len(chains.position)))
    return Paths(powers, refit_frame(old, *given), rungs, 0, chains, log_ratios, 0)


def advanced(key: Array, climber: Climber, paths: Paths, chains: Point) -> tuple[Paths, Climber]:
    """By some rungs. The moves adapt to hundreds of chains, and so are alike both ways."""
    (is_upward, first), before = divmod(int(paths.taken), int(paths.rungs)), climber.tally.calls
    start_key, *keys = split(key, RUNGS_A_STEP + 1)
    if paths.taken == 0:
        start = _in_any_copy(start_key, climber, chains)
        paths = paths._replace(points=start, log_ratios=np.zeros_like(paths.log_ratios), calls=0)
    elif first == 0:
        paths, climber = _from_the_prior(start_key, climber, paths)
    powers = _powers(paths)[:: 1 if is_upward else -1][first : first + RUNGS_A_STEP + 1]
    points, log_ratios = paths.points, precise(paths.log_ratios[is_upward])
    axes, widths, _ = np.linalg.svd(precise(paths.frame.colour).T)
    for own, here, there in zip(keys, powers, powers[1:], strict=False):
        log_ratios = log_ratios + abs(there - here) * (points[1] - climber.proposal.log_top)
        if there > 0:
            frame = _tempered(paths.frame.centre, axes, widths, there)
            points, climber = _walked(own, climber, frame, there, 1, points)
    return paths._replace(
        taken=paths.taken + len(powers) - 1,
        points=points,
        log_ratios=put(paths.log_ratios, is_upward, log_ratios),
        calls=paths.calls + climber.tally.calls - before,
    ), climber


def ended(key: Array, climber: Climber, paths: Paths, chains: Point) -> tuple[Paths, rounds.Round]:
    """Moves at the posterior keep a path's weight true, so each end gives several samples."""
    keys, before, count = split(key, 4), climber.tally.calls, len(chains.position)
    start = _in_any_copy(keys[0], climber, chains)
    of_chains, climber = _samples(keys[1], climber, paths, start)
    of_draws, climber = _samples(keys[2], climber, paths, paths.points)
    both = Point(*(leaf.swapaxes(0, 1) for leaf in stack([of_chains, of_draws])))
    landed, acceptance = rounds.landings(paths.log_ratios, to_uniform(normals(keys[3], (1, count))))
    states = pick(both, np.s_[:, landed, np.arange(count)])
    draws = Draws(*both[:2], np.broadcast_to(paths.log_ratios, both.log_likelihood.shape))
    moved = movement(*map(paths.frame.white, (chains.position, states.position[-1])))
    paths = paths._replace(taken=0, calls=paths.calls + climber.tally.calls - before)
    return paths, rounds.Round(states, draws, acceptance, moved, climber.tuning, climber.tally)


def least_calls(paths: Paths, is_kept: Array) -> Array:
    """That must be left between two rounds. Until one is kept, for two that overlap."""
    return MARGIN * paths.calls * (1 if is_kept else 2 * max(_gap(paths) / HOPELESS_GAP, 1))


def lengthened(paths: Paths, calls_left: Array) -> Paths:
    """As far as is worth while, and leaves calls for two rounds, which show a drift."""
    growth = min(_gap(paths) / AIMED_GAP, calls_left / (2 * MARGIN * paths.calls))
    return paths._replace(rungs=int(max(growth, 1) * paths.rungs))


def _gap(paths: Paths) -> Array:
    """Of a round that has ended. It is the variance of ln w, and inverse to the rungs."""
    down, up = paths.log_ratios
    return np.median(down) - np.median(up[up > -math.inf]) if up.max() > -math.inf else math.inf


def _samples(key: Array, climber: Climber, paths: Paths, points: Point) -> tuple[Point, Climber]:
    """Folded, and laid out as a round's states are."""
    length, spacing, rows = climber.walker.length, 1 + paths.rungs // RUNGS_A_WALK, []
    for index in range(length * spacing):
        points, climber = _walked(subkey(key, index), climber, paths.frame, 1.0, length, points)
        rows.append(points)
    samples = stack(rows[spacing - 1 :: spacing])
    positions, gradients = fold(climber.proposal.symmetry, samples.position, samples.gradient)
    return Point(positions, samples.log_likelihood, gradients), climber


def _walked(
    key: Array, climber: Climber, frame: Frame, power: float, moves: int, points: Point
) -> tuple[Point, Climber]:
    """With as many frames as the rounds have, the two share one program."""
    frames = filled(stack([frame]), rounds.frame_count(climber.proposal))
    count, old = len(points.position), climber.tuning
    allowance = (climber.max_calls - climber.tally.calls) / (count * moves)
    if allowance < least_cost(old):  # the schedule then ends the run
        return points, climber
    setting = Setting(power, Frames(frames, np.zeros(count, int)), allowance, False, True)
    path = walk(key, climber.walker, setting, moves, points, old, climber.tally)
    # One steep stretch of a path is no reason to give up the gradient for all the rest.
    tuning = path.tuning if path.tuning.use_gradient == old.use_gradient else old
    return pick(path.states, moves - 1), climber._replace(tuning=tuning, tally=path.tally)


def _in_any_copy(key: Array, climber: Climber, points: Point) -> Point:
    """The prior has no walls, so the paths know nothing of a symmetry."""
    symmetry, noise = climber.proposal.symmetry, normals(key, points.position.shape)
    positions, gradients = (scattered(symmetry, rows, noise) for rows in points[::2])
    return Point(positions, points.log_likelihood, gradients)


def _from_the_prior(key: Array, climber: Climber, paths: Paths) -> tuple[Paths, Climber]:
    """A draw where L is zero has no weight, and a point that can move takes its place."""
    positions, (model, mesh, _) = normals(key, paths.points.position.shape), climber.walker
    drawn, tally = gradients_at(
        model, mesh, positions, np.ones(len(positions), bool), climber.tally
    )
    is_possible = drawn.log_likelihood > -math.inf
    return paths._replace(
        points=choose_rows(is_possible, drawn, paths.points),
        log_ratios=put(paths.log_ratios, 1, np.where(is_possible, 0.0, -math.inf)),
    ), climber._replace(tally=tally)


def _powers(paths: Paths) -> Array:
    """Of the rungs, from 0 to 1. Past the first level they grow geometrically."""
    levels, places = precise(paths.powers), np.linspace(0, len(paths.powers) - 1, paths.rungs + 1)
    logs = np.interp(places, np.arange(len(levels)), np.log1p(levels / levels[1]))
    return np.append(levels[1] * np.expm1(logs[:-1]), 1.0)


def _tempered(centre: Array, axes: Array, widths: Array, power: float) -> Frame:
    """The frame that a normal posterior with these principal axes would have at this power."""
    variances = 1 / (1 - power + power / widths**2)
    nearer = axes @ (power * variances / widths**2 * (centre @ axes))
    return stretched(unit_frame(nearer), axes, variances**0.5)
