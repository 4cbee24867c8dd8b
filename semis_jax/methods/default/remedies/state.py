"""A run's state, which is each stage's side by side, and the sizes that it is planned with."""

import math
from typing import NamedTuple

import numpy as np

from semis_jax.maths.frame import unit_frame
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.trees import join, pick, put
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.goals import CHAIN_MULTIPLE, Goals, stored_points
from semis_jax.methods.default.islands import ISLANDS
from semis_jax.methods.default.levels import MAX_LEVELS
from semis_jax.methods.default.moves.contract import Tuning
from semis_jax.methods.default.moves.walking import first_tuning
from semis_jax.methods.default.remedies import tempering
from semis_jax.methods.default.remedies.annealing import Paths
from semis_jax.methods.default.remedies.conditions import ROUND_COST, History
from semis_jax.methods.default.remedies.proposal import (
    Proposal,
    capacity_for,
    peak_capacity_for,
    unfitted,
)
from semis_jax.methods.default.remedies.search import batches
from semis_jax.modelling.evaluation import Tally

# As many as fill a core's vector units within its cache. An accelerator would move more for free,
# but the host fits to them all.
CHAINS = 512
# A run that is short of calls takes this many levels and this many for each root of the dimension,
# at this many calls a particle, and then this many rounds.
SPARE_LEVELS, LEVELS_A_ROOT, LEVEL_COST, USUAL_ROUNDS = 4, 5, 2.5, 7
# A chain's states in a level or round: enough for each island to have three particles a dimension.
LENGTHS, PARTICLES_A_DIMENSION = (4, 16), 6
# The rounds before the last that a fit can use: more up to this dimension, where they are cheap.
EARLIER_ROUNDS, FEW_DIMENSIONS = (3, 1), 64


class State(NamedTuple):
    status: Status
    levels: Levels
    goals: Goals
    key: Array
    history: History
    particles: Point  # [state, chain]; the last row is where the chains are
    earlier: Point  # the particles of the rounds before
    explorers: Point  # the last ones, after ever fewer of those before
    tempering: tempering.Tempering
    tuning: Tuning
    proposal: Proposal
    search: batches.Search
    bridge: bridge.Bridge
    watch: verdict.Watch
    paths: Paths | None = None  # while the run is at its last resort


class Sizes(NamedTuple):
    length: int
    chains: int
    dimension: int
    stored: int

    @property
    def numbers(self) -> int:
        """About how many a state holds, in many dimensions."""
        points = 2 * (3 + EARLIER_ROUNDS[1]) * self.length * self.chains + self.stored
        frames = 1 + ISLANDS * (
            1 + capacity_for(self.dimension) + peak_capacity_for(self.dimension)
        )
        return (points + 2 * frames * self.dimension) * self.dimension


def plan(dimension: int, goals: Goals, spent: int) -> Sizes:
    """With fewer chains if the calls that are left don't allow them all."""
    levels = LEVELS_A_ROOT * math.sqrt(dimension) + SPARE_LEVELS
    each = LENGTHS[0] * (LEVEL_COST * levels + USUAL_ROUNDS * ROUND_COST)
    affordable = int(min((goals.max_calls - spent) / each, CHAINS))
    chains = max(affordable // CHAIN_MULTIPLE, 1) * CHAIN_MULTIPLE
    length = min(max(math.ceil(PARTICLES_A_DIMENSION * dimension / chains), LENGTHS[0]), LENGTHS[1])
    return Sizes(length, chains, dimension, stored_points(goals, chains * length))


def initial_state(key: Array, goals: Goals, sizes: Sizes) -> State:
    length, chains, dimension, stored = sizes
    zero, count, no = np.zeros(()), np.zeros((), int), np.asarray(False)
    positions = np.zeros((length, chains, dimension))
    particles, frame = Point(positions, positions[..., 0], positions), unit_frame(positions[0, 0])
    state = State(
        status=initial_status(dimension, np),
        levels=empty_levels(MAX_LEVELS, np),
        goals=goals,
        key=key,
        history=History._make([count] * 8 + [zero] * 3 + [zero - math.inf] * 2 + [no] * 6),
        particles=particles,
        earlier=join([particles] * EARLIER_ROUNDS[dimension > FEW_DIMENSIONS]),
        explorers=join([particles] * 2),
        tempering=tempering.begin(particles, zero),
        tuning=first_tuning(no, dimension),
        proposal=unfitted(frame),
        search=batches.begin(positions[0]),
        bridge=bridge.empty(zero, chains, dimension, stored),
        watch=verdict.unchecked(np.zeros((chains, dimension + 1))),
    )
    return firm(state)


def afresh(key: Array, goals: Goals, sizes: Sizes, tally: Tally, leads: Array) -> State:
    """With the calls so far, and with points for the search to climb from."""
    state = initial_state(key, goals, sizes)
    leads = leads[: len(state.search.unfinished)]
    unfinished = put(state.search.unfinished, np.arange(len(leads)), leads)
    return state._replace(
        status=state.status._replace(tally=tally),
        search=state.search._replace(unfinished=unfinished),
    )


def started_over(state: State) -> State:
    """With nothing but its calls, what the core saw, and the news that its symmetry is false."""
    return _blank(state, np.zeros((0, state.particles.position.shape[-1])))


def unfitted_again(state: State) -> State:
    """At the end of its ladder, with its chains as they are now, and its peaks to climb from."""
    peaks = pick(state.proposal.peaks, 0)
    blank = _blank(state, peaks.frames.centre[peaks.log_masses > -math.inf])
    return blank._replace(
        levels=state.levels,
        history=blank.history._replace(last=state.history.last, is_refolded=np.True_),
        particles=state.particles,
        tempering=state.tempering,
        tuning=state.tuning,
        search=blank.search._replace(ladder_calls=state.search.ladder_calls),
    )


def _blank(state: State, leads: Array) -> State:
    length, chains, dimension = state.particles.position.shape
    sizes = Sizes(length, chains, dimension, len(state.bridge.reservoir.log_weights))
    blank = afresh(state.key, state.goals, sizes, state.status.tally, leads)
    kept = "is_refuted", "neck", "least_log_evidence"
    history = blank.history._replace(**{name: getattr(state.history, name) for name in kept})
    return blank._replace(status=state.status, history=history)
