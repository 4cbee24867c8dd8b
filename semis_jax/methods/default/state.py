"""A run's state, which is each stage's side by side, and the sizes that it is planned with."""

import math
from typing import NamedTuple, Self

from semis_jax.maths.frame import unit_frame
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.compilation import has_accelerator
from semis_jax.maths.runtime.trees import join
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status
from semis_jax.methods.default import bridge, tempering, verdict
from semis_jax.methods.default.moves.contract import Tuning
from semis_jax.methods.default.moves.walking import first_tuning
from semis_jax.methods.default.proposal import Proposal, unfitted
from semis_jax.methods.default.schedule import ROUND_COST, History
from semis_jax.methods.default.search import batches

MAX_LEVELS = 1000
# As many as fill a core's vector units within its cache, and as keep an accelerator busy.
CPU_CHAINS, ACCELERATOR_CHAINS = 512, 4096
# The chains are parted between islands, held-out samples and climbs, so they come in sixteens.
CHAIN_MULTIPLE = 16
# A frugal run takes this many levels and this many for each root of the dimension, at this many
# calls a particle, and then this many rounds.
SPARE_LEVELS, LEVELS_A_ROOT, LEVEL_COST, USUAL_ROUNDS = 4, 5, 2.5, 7
# A chain's states in a level or round: enough for each island to have three particles a dimension.
LENGTHS, PARTICLES_A_DIMENSION = (4, 16), 6
# The rounds before the last that a fit can use: more up to this dimension, where they are cheap.
EARLIER_ROUNDS, FEW_DIMENSIONS = (3, 1), 64
# Points are stored for this many times the asked effective size, since their weights differ.
STORED_AN_EFFECTIVE = 3


class Goals(NamedTuple):
    target_error: Array
    min_ess: Array
    max_calls: Array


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


class Sizes(NamedTuple):
    length: int
    chains: int
    dimension: int
    stored: int

    @classmethod
    def storing(cls, length: int, chains: int, dimension: int, min_ess: int) -> Self:
        return cls(length, chains, dimension, max(STORED_AN_EFFECTIVE * min_ess, chains * length))


def plan(dimension: int, min_ess: int, max_calls: int) -> Sizes:
    """As many chains as suit the device, and as the budget can take through every stage."""
    levels = LEVELS_A_ROOT * math.sqrt(dimension) + SPARE_LEVELS
    affordable = max_calls / (LENGTHS[0] * (LEVEL_COST * levels + USUAL_ROUNDS * ROUND_COST))
    chains = max(int(affordable) // CHAIN_MULTIPLE, 1) * CHAIN_MULTIPLE
    chains = min(chains, ACCELERATOR_CHAINS if has_accelerator() else CPU_CHAINS)
    length = min(max(math.ceil(PARTICLES_A_DIMENSION * dimension / chains), LENGTHS[0]), LENGTHS[1])
    return Sizes.storing(length, chains, dimension, min_ess)


def initial_state(key: Array, goals: Goals, sizes: Sizes) -> State:
    xp, (length, chains, dimension, stored) = namespace(key), sizes
    zero, count, no = xp.zeros(()), xp.zeros((), int), xp.asarray(False)
    positions = xp.zeros((length, chains, dimension))
    particles, frame = Point(positions, positions[..., 0], positions), unit_frame(positions[0, 0])
    state = State(
        status=initial_status(dimension, xp),
        levels=empty_levels(MAX_LEVELS, xp),
        goals=goals,
        key=key,
        history=History._make([count] * 8 + [zero] * 2 + [no] * 4),
        particles=particles,
        earlier=join([particles] * EARLIER_ROUNDS[dimension > FEW_DIMENSIONS]),
        explorers=join([particles] * 2),
        tempering=tempering.begin(particles, zero),
        tuning=first_tuning(no, dimension),
        proposal=unfitted(frame),
        search=batches.begin(positions[0]),
        bridge=bridge.empty(zero, chains, dimension, stored),
        watch=verdict.unchecked(xp.zeros((chains, dimension + 1))),
    )
    return firm(state)


def started_over(state: State) -> State:
    """With nothing but its calls, and the knowledge that the symmetry which it found is false."""
    length, chains, dimension = state.particles.position.shape
    sizes = Sizes(length, chains, dimension, len(state.bridge.reservoir.log_weights))
    blank = initial_state(state.key, state.goals, sizes)
    history = blank.history._replace(is_refuted=state.history.is_refuted)
    return blank._replace(status=state.status, history=history)
