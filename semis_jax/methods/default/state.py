"""A run's state, which is each stage's side by side, and the sizes that it is planned with."""

import math
from typing import NamedTuple, Self

from semis_jax.maths.frame import unit_frame
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.mixture import single
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.compilation import has_accelerator
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status
from semis_jax.methods.default import bridge, search, tempering, verdict
from semis_jax.methods.default.moves.contract import Tuning
from semis_jax.methods.default.moves.walking import first_tuning
from semis_jax.methods.default.proposal import Proposal
from semis_jax.methods.default.schedule import ROUND_COST, History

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
# Room for components, up to each dimension. Each needs particles, and memory, of its own.
CAPACITIES = ((16, 48), (64, 24), (256, 8), (math.inf, 4))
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
    earlier: Point  # the particles of the round before
    tempering: tempering.Tempering
    tuning: Tuning
    proposal: Proposal
    search: search.Search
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
    capacity = next(room for most, room in CAPACITIES if dimension <= most)
    state = State(
        status=initial_status(dimension, xp),
        levels=empty_levels(MAX_LEVELS, xp),
        goals=goals,
        key=key,
        history=History(count, count, count, count, count, count, no),
        particles=particles,
        earlier=particles,
        tempering=tempering.begin(particles, zero),
        tuning=first_tuning(no, dimension),
        proposal=Proposal(single(frame, capacity), frame, zero),
        search=search.begin(positions[0]),
        bridge=bridge.empty(zero, chains, dimension, stored),
        watch=verdict.unchecked(xp.zeros((chains, dimension + 1))),
    )
    return firm(state)
