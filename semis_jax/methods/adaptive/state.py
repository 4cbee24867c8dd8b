"""The default method's state, and the sizes that it is planned with."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.bridge import Sums, empty_sums
from semis_jax.maths.geometry import Geometry, unit_geometry
from semis_jax.maths.proposals.mixture import Mixture, first_mixture
from semis_jax.maths.reservoir import Reservoir, empty_reservoir
from semis_jax.maths.tempering import Point, TemperedWall
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status

MAX_LEVELS = 1000
CPU_CHAINS, ACCELERATOR_CHAINS = 512, 4096
# Draws from the proposal for each kept state of a chain.
DRAWS = 4
# How often jumps are accepted to a proposal that is not worth fitting again, and to one so close
# that a single round of burn-in will do.
GOOD_ACCEPTANCE, FINE_ACCEPTANCE = 0.45, 0.8


class Phase(enum.IntEnum):
    """A batch runs its lowest phase first, so its runs gather for the costly fit."""

    START = 0
    HAMILTONIAN_LEVEL = 1
    SLICE_LEVEL = 2
    HAMILTONIAN_ROUND = 3
    SLICE_ROUND = 4
    FIT = 5
    SEARCH = 6


class Goals(NamedTuple):
    target_error: Array
    min_ess: Array
    max_calls: Array


class Tuning(NamedTuple):
    use_gradient: Array
    step_size: Array
    duration: Array
    slices: Array  # between kept states
    slice_cost: Array  # calls for each
    open_share: Array  # of the chains whose last slices didn't all close


class Ladder(NamedTuple):
    """Two islands of chains, which share the walls but never their samples."""

    wall: TemperedWall
    log_normalisers: Array
    variance: Array
    log_evidence: Array
    lower_log_evidence: Array  # the lower of the two islands' own


class Course(NamedTuple):
    """How far the rounds at the posterior have come."""

    rounds: Array
    fits: Array
    searches: Array
    search_calls: Array
    retries: Array  # fits made after burn-in, whose samples were given up for them
    since_fit: Array
    kept: Array  # rounds in the estimate; 0 during burn-in
    settled: Array  # the next round is kept
    unfitted: Array  # chains were put where the proposal has not been fitted
    acceptance: Array  # of jumps to the proposal's draws
    earlier_acceptance: Array  # this and the next two as they stood before the last fit
    earlier_log_evidence: Array
    earlier_error: Array
    unplaced: Array  # the share of Z in peaks that the proposal had no room for


class Sample(NamedTuple):
    position: Array
    log_likelihood: Array
    from_chain: Array


class Harvest(NamedTuple):
    """All that is kept of the rounds since burn-in."""

    log_guess: Array
    sums: Sums
    reservoir: Reservoir
    first: Array  # each chain's ln L and balance weight when the harvest began
    heaviest: Sample  # of the draws
    heaviest_log_ratio: Array


class Checks(NamedTuple):
    ess: Array
    remembers: Array  # the chains are still correlated with where they were at the fit
    drifts: Array
    stray: Array  # a draw found mass where the chains aren't
    heavy_tail: Array


class State(NamedTuple):
    status: Status
    pending: Array  # the phase that comes next, if the goals allow it
    goals: Goals
    key: Array
    levels: Levels
    samples: Point  # [kept state, chain]; the last row is where the chains are
    earlier: Point  # the samples of the round before
    geometries: Geometry  # one for each island
    tuning: Tuning
    ladder: Ladder
    scouts: Array  # where climbs start
    mixture: Mixture
    origin: Array  # each chain's position and ln L at the last fit
    course: Course
    harvest: Harvest
    checks: Checks


class Plan(NamedTuple):
    chains: int
    length: int
    components: int
    reservoir: int


def plan(dimension: int, min_ess: int, max_calls: int) -> Plan:
    """As many chains as suit the device, and as the budget can take through every stage."""
    width = CPU_CHAINS if jax.default_backend() == "cpu" else ACCELERATOR_CHAINS
    levels = 5 * math.sqrt(dimension) + 4
    calls_for_each_state = 2.5 * levels + 7 * (DRAWS + 3)
    chains = min(max(int(max_calls / (4 * calls_for_each_state)) // 16 * 16, 16), width)
    # Each island needs a few samples for each dimension to fit its geometry.
    length = min(max(math.ceil(6 * dimension / chains), 4), 16)
    components = 48 if dimension <= 16 else 24 if dimension <= 64 else 8 if dimension <= 256 else 4
    return Plan(chains, length, components, max(3 * min_ess, chains * length))


def initial_state(key: Array, dimension: int, goals: Goals, sizes: Plan) -> State:
    zero, count, no = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.asarray(False)
    positions = jnp.zeros((sizes.length, sizes.chains, dimension))
    samples = Point(positions, positions[..., 0], positions)
    sample = Sample(positions[0, 0], zero, no)
    step_size = zero + dimension**-0.25
    return State(
        status=initial_status(dimension),
        pending=count,
        goals=goals,
        key=jax.random.key_data(key),
        levels=empty_levels(MAX_LEVELS),
        samples=samples,
        earlier=samples,
        geometries=jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), unit_geometry(dimension)),
        tuning=Tuning(no, step_size, zero + 1.5, zero + 2, zero + 3, zero),
        ladder=Ladder(TemperedWall(zero - jnp.inf, zero), jnp.zeros(2), zero, zero, zero),
        scouts=positions[0, : sizes.chains // (2 if dimension <= 10 else 4)],
        mixture=first_mixture(dimension, sizes.components),
        origin=jnp.zeros((sizes.chains, dimension + 1)),
        course=Course(count, count, count, count, count, count, count, no, no, *[zero] * 5),
        harvest=Harvest(
            zero,
            empty_sums(sizes.chains, dimension + 1),
            empty_reservoir(sample, sizes.reservoir),
            jnp.zeros((sizes.chains, 2)),
            sample,
            zero,
        ),
        checks=Checks(zero, no, no, no, no),
    )


def take_keys(state: State, count: int) -> tuple[State, Array]:
    """All the keys of a step at once, since each split is slow to compile."""
    keys = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"), count + 1)
    return state._replace(key=jax.random.key_data(keys[0])), keys[1:]
