"""The core's state, which is each stage's side by side, and the sizes that it is planned with."""

import math
from typing import NamedTuple

from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels.split import QUARTER_TURN, Target
from semis_jax.maths.point import Point
from semis_jax.maths.preconditioners.low_rank import LowRank, Preconditioner
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.core.moves import Adaptation, Path
from semis_jax.methods.default.goals import CHAIN_MULTIPLE, Goals, stored_points
from semis_jax.methods.default.levels import MAX_LEVELS
from semis_jax.methods.default.moves.walking import first_tuning

# There is a chain for each dimension within this range. Fewer would give a rough error.
CHAINS = 64, 256
# What a chain takes on an easy posterior. A smaller budget gets fewer.
CALLS_A_CHAIN = 200
# A chain makes at least this many moves in a level.
LEAST_MOVES = 4
# A fit needs this many points for each axis.
POINTS_AN_AXIS = 2.5
# Up to this dimension the preconditioner is dense from the start, which then costs little.
DENSE_DIMENSIONS = 256
# Beyond it, it starts with this many axes.
FIRST_AXES = 64
# The axes may hold this many numbers: a full matrix up to 2,048 dimensions.
MOST_NUMBERS = 2**22
# The probe's climbs. A few starts find a broad basin, and the scouts choose those for a small one.
CLIMBS = 48
# Of a start's points, so many begin climbs.
GUESSES = 4
# Once this share of the budget is spent, nothing starts anew: no remedy, fit or estimate.
SPENT_SHARE = 0.5


class Ladder(NamedTuple):
    log_normaliser: Array  # of the target
    log_evidence: Array  # the ladder's own estimate
    lags: Array  # the chains were still on their way during the last level
    waits: Array  # levels that have repeated a power for that reason
    fits: Array  # at the posterior
    steady_fits: Array  # of those, the last ones, with no lag and no halving of the misfit
    misfit: Array  # the variance of ln w at the chains
    is_settled: Array  # at the posterior, where another fit would gain little
    wants_axes: Array
    is_warp_tried: Array
    has_scales: Array  # that stretch the other coordinates, whether or not a warp fitted
    unreached: Array  # the share of Z that may lie beyond where the warp was seen to fit


class Rounds(NamedTuple):
    count: Array
    since_fit: Array
    since_change: Array  # of the proposal or of the path
    kept: Array  # in the estimate
    failures: Array  # the last ones, whose checks all failed
    retries: Array  # returns from the rounds to the fits
    restarts: Array  # of the estimate, for a drift
    tail_shape: Array  # Pareto's k of the draws' own weights, as the mean since that change
    path: Path
    origin: Array  # the chains' features before the first of those since the fit


class Probe(NamedTuple):
    count: Array
    rounds: Array  # that were made before the last one
    is_due: Array
    is_short: Array  # the budget cut it
    leads: Point  # the ends of its climbs, the least expected first
    suspects: Array  # how many of those the proposal doesn't cover
    low_peaks: Array  # climbs that ended on a peak far below the chains
    is_rugged: Array  # those peaks are many, or a trial has found mass
    unreached: Array  # the share of Z that its scouts found where draws and chains hardly go


class Start(NamedTuple):
    """What the caller gave to start from."""

    guesses: Array  # NaN for none
    is_warm: Array  # its points have stood in for the ladder


class Core(NamedTuple):
    status: Status
    levels: Levels
    goals: Goals
    key: Array
    particles: Point  # [move, chain]; the last row is where the chains are
    target: Target
    adaptation: Adaptation
    ladder: Ladder
    rounds: Rounds
    probe: Probe
    bridge: bridge.Bridge
    checks: verdict.Checks
    start: Start


def most_axes(dimension: int) -> int:
    return min(dimension, max(MOST_NUMBERS // dimension, FIRST_AXES))


def moves_for(axes: int, chains: int) -> int:
    return max(math.ceil(POINTS_AN_AXIS * axes / chains), LEAST_MOVES)


def initial_state(key: Array, goals: Goals, dimension: int, axes: int) -> Core:
    """`axes` is the preconditioner's, where it isn't dense."""
    xp, axes = namespace(key), dimension if dimension <= DENSE_DIMENSIONS else axes
    wanted = -(-min(max(dimension, CHAINS[0]), CHAINS[1]) // CHAIN_MULTIPLE)
    affordable = max(goals.max_calls // CALLS_A_CHAIN // CHAIN_MULTIPLE, 1)
    chains = CHAIN_MULTIPLE * min(wanted, affordable)
    zero, none, no = xp.zeros(()), xp.zeros((), int), xp.asarray(False)
    origin, moves = xp.zeros(dimension), moves_for(axes, chains)

    def points(*shape: int) -> Point:
        return Point(xp.zeros((*shape, dimension)), xp.zeros(shape), xp.zeros((*shape, dimension)))

    form: Preconditioner = LowRank(origin, origin + 1, xp.zeros((axes, dimension)), xp.ones(axes))
    if axes == dimension:
        form = Frame(origin, xp.eye(dimension), xp.eye(dimension), zero)
    turn, stored = zero + QUARTER_TURN, stored_points(goals, moves * chains)
    state = Core(
        status=initial_status(dimension, xp),
        levels=empty_levels(MAX_LEVELS, xp),
        goals=goals,
        key=key,
        particles=points(moves, chains),
        target=Target(form, Student.blank(dimension), Temperature(zero, zero)),
        adaptation=Adaptation(turn, turn, xp.ones(chains), first_tuning(no, dimension)),
        ladder=Ladder(zero, zero, no, none, none, none, zero, no, no, no, no, zero),
        rounds=no_rounds(xp.zeros((chains, dimension + 1))),
        probe=Probe(none, none, ~no, no, points(CLIMBS), none, none, no, zero),
        bridge=bridge.empty(firm(zero), chains, dimension, stored),
        checks=verdict.Checks(zero, zero, zero, no, no, no, no, no, no),
        start=Start(xp.full((GUESSES, dimension), math.nan), no),
    )
    return firm(state)


def no_rounds(origin: Array) -> Rounds:
    zero, none = namespace(origin).zeros(()), namespace(origin).zeros((), int)
    return Rounds._make([none] * 7 + [zero, Path(none, zero + 1), origin])


def has_budget(state: Core) -> Array:
    return state.status.tally.calls < SPENT_SHARE * state.goals.max_calls


def calls_left(state: Core) -> Array:
    """For each chain."""
    return (state.goals.max_calls - state.status.tally.calls) / state.particles.position.shape[1]
