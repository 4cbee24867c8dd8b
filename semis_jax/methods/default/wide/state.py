"""The state of a wide run."""

from typing import NamedTuple

from semis_jax.maths.kernels.split import QUARTER_TURN, Target
from semis_jax.maths.low_rank.form import BLOCK, standard
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.compilation import has_accelerator
from semis_jax.methods.contract import Levels, Status, empty_levels, initial_status
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.state import CHAIN_MULTIPLE, MAX_LEVELS, Goals, Sizes
from semis_jax.methods.default.wide.annealing import Annealing
from semis_jax.methods.default.wide.moves import MOST_LEAPS, Gait, Ladder
from semis_jax.methods.default.wide.schedule import History, Stage

# Each of these chains fills the vector units alone. Fewer would give a rough error.
CPU_CHAINS, ACCELERATOR_CHAINS = 256, 1024
# What a chain takes on an easy posterior.
USUAL_CALLS = 400


class Wide(NamedTuple):
    status: Status
    levels: Levels
    goals: Goals
    key: Array
    history: History
    chains: Point
    annealing: Annealing
    target: Target  # of the next level or round
    gait: Gait
    ladder: Ladder
    bridge: bridge.Bridge
    watch: verdict.Watch
    handover: Array  # no numbers: its shape is the states and chains that a dense run would have


def initial_state(key: Array, goals: Goals, dense: Sizes) -> Wide:
    xp, dimension = namespace(key), dense.dimension
    count = max(goals.max_calls // USUAL_CALLS // CHAIN_MULTIPLE, 1) * CHAIN_MULTIPLE
    count = min(count, ACCELERATOR_CHAINS if has_accelerator() else CPU_CHAINS)
    zero, none, no = xp.zeros(()), xp.zeros((), int), xp.asarray(False)
    positions, zeros = xp.zeros((count, dimension)), xp.zeros(count)
    state = Wide(
        status=initial_status(dimension, xp)._replace(phase=none + int(Stage.PRIOR)),
        levels=empty_levels(MAX_LEVELS, xp),
        goals=goals,
        key=key,
        history=History._make([none] * 8 + [zero] + [no] * 4),
        chains=Point(positions, zeros, positions),
        annealing=Annealing(zero, zeros, zeros, zero, zero),
        target=Target(standard(firm(positions[0])), zero, zero),
        gait=Gait(zero + QUARTER_TURN, zero + QUARTER_TURN, none + MOST_LEAPS, zeros + 1),
        ladder=Ladder(none, zero + 1),
        bridge=bridge.empty(firm(zero), count, dimension, dense.stored, BLOCK),
        watch=verdict.unchecked(xp.zeros((count, BLOCK + dimension + 1))),
        handover=xp.zeros((dense.length, dense.chains, 0)),
    )
    return firm(state)
