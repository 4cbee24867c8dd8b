"""A round for a proposal that overlaps the posterior too little.

Each draw is annealed towards the posterior, and each chain's state away from it. The paths then
stand for their points in the jump and in the bridge. With rungs enough, any proposal will do.
"""

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.kernels.quick import hashed_key, hashed_uniforms
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import or_else
from semis_jax.maths.runtime.trees import choose, join, pick, stack
from semis_jax.methods.calls import evaluate_points
from semis_jax.methods.default.bridge import Draws
from semis_jax.methods.default.core import moves, rounds
from semis_jax.methods.default.core.moves import Adaptation, Mover, Path
from semis_jax.methods.default.core.state import Core, calls_left
from semis_jax.methods.default.moves.hamiltonian import MOST_LEAPS
from semis_jax.modelling.evaluation import Tally, add_lanes

# Only local moves reach what the paths miss. So after each pair of paths a chain makes one, and
# this many more for each rung.
MOVES_A_RUNG = 0.3
# Leaps shorter than this mean a preconditioner that is as much too narrow for the slowest
# directions, so trajectories are made as much longer, up to a limit.
SHORT_LEAP, LONGER_MOVES = 1.2, 3.0
# This share of the local moves have steps that are shorter by any factor, and so enter necks.
SHORTENED = 0.4
# The rungs grow by at most this factor in a round, until a jump has this chance.
MOST_GROWTH, AIMED_ACCEPTANCE = 4.0, 0.2
# A change gives up the rounds so far, so it is made only early, and by at least this factor.
LEAST_GROWTH = 1.5
# They stay so few that the budget has this many rounds left.
ROUNDS_AHEAD = 10
# A path's bend is kept in this range, since a few far draws rule its estimate.
BENDS = 1.0, 3.0


def step(key: Array, mover: Mover, state: Core) -> Core:
    """A pair of paths, a jump and local moves, for each row of the particles."""
    repeats, count = state.particles.log_likelihood.shape

    def repeat(carry: tuple[Point, Adaptation, Tally], index: Array) -> tuple[tuple, tuple]:
        own, adaptation = hashed_key(key, index), carry[1]
        chains, draws, tally = _exchanged(hashed_key(own, 0), mover, state, *carry)
        moved = _moved(hashed_key(own, 1), mover, state, chains, adaptation, tally)
        return moved, (moved[0], draws)

    common = state.adaptation._replace(shares=jnp.ones(count))
    start = pick(state.particles, -1), common, state.status.tally
    (_, adaptation, tally), (states, draws) = jax.lax.scan(repeat, start, jnp.arange(repeats))
    status = state.status._replace(tally=tally)
    state = state._replace(status=status, particles=states, adaptation=adaptation)
    return _with_longer_path(rounds.weighed(hashed_key(key, repeats), state, draws), draws)


def cost(state: Core, rungs: Array | int) -> Array:
    """About the most calls that a round takes for each chain."""
    leaps = moves.leaps_for(_lengthened(state.adaptation))
    return len(state.particles.position) * (1 + (_count_of_moves(rungs) + 2 * rungs) * leaps)


def _exchanged(
    key: Array, mover: Mover, state: Core, chains: Point, adaptation: Adaptation, tally: Tally
) -> tuple[Point, Draws, Tally]:
    target, path, count = state.target, state.rounds.path, len(chains.position)
    positions, everywhere = target.draw(key, count), jnp.ones(count, bool)
    drawn, tally = evaluate_points(*mover[:2], positions, everywhere, tally, strict=True)

    def follow(tally: Tally, way: tuple[Array, Point]) -> tuple[Tally, tuple]:
        own = hashed_key(key, way[0])
        *found, tally = moves.traverse(
            own, mover, target, path, *way, _lengthened(adaptation), tally
        )
        return tally, tuple(found)

    ways = jnp.array([False, True]), stack([chains, drawn])
    tally, (ends, log_ratios) = jax.lax.scan(follow, tally, ways)
    return *rounds.jump(hashed_key(key, 2), join([chains, pick(ends, 1)]), log_ratios, 1), tally


def _moved(
    key: Array, mover: Mover, state: Core, chains: Point, adaptation: Adaptation, tally: Tally
) -> tuple[Point, Adaptation, Tally]:
    """The step adapts only in burn-in, and alike for all chains, so they keep the posterior."""
    rungs = state.rounds.path.rungs

    def move(index: Array, carry: tuple[Point, Adaptation, Tally]) -> tuple:
        (chains, old, lanes), own = carry, hashed_key(key, index)
        shares = jnp.minimum(
            hashed_uniforms(hashed_key(own, 0), lanes.calls.shape) / SHORTENED, 1.0
        )
        given = chains, _lengthened(old)._replace(shares=shares), lanes
        chains, new, lanes = moves.move(own, mover, state.target, MOST_LEAPS, False, *given)
        angle = jnp.where(state.rounds.kept > 0, old.angle, jnp.minimum(new.angle, old.turn))
        return chains, old._replace(angle=angle), lanes

    start = chains, adaptation, moves.no_calls(chains)
    chains, adaptation, lanes = jax.lax.fori_loop(0, _count_of_moves(rungs), move, start)
    return chains, adaptation, add_lanes(tally, lanes)


def _count_of_moves(rungs: Array | int) -> Array:
    return 1 + jnp.int32(MOVES_A_RUNG * rungs)


def _lengthened(adaptation: Adaptation) -> Adaptation:
    return adaptation._replace(
        turn=adaptation.turn * jnp.clip(SHORT_LEAP / adaptation.angle, 1, LONGER_MOVES)
    )


def _with_longer_path(state: Core, draws: Draws) -> Core:
    """ln of a jump's chance is about inverse to the rungs. The first ratios say how they bend."""
    old, (of_chains, of_draws) = state.rounds, draws.log_ratios.swapaxes(0, 1)
    first, last = jnp.std(of_draws, where=of_draws > -jnp.inf), of_chains.std()
    bend = jnp.clip(or_else(jnp.log(first / last), 0.0), *BENDS)
    acceptance = or_else(rounds.within_walls(state.checks.acceptance, draws), 0.0)
    growth = jnp.minimum(jnp.log(acceptance) / jnp.log(AIMED_ACCEPTANCE), MOST_GROWTH)
    affordable = calls_left(state) / ROUNDS_AHEAD // (cost(state, 2) / 2) - 1
    rungs = jnp.minimum(jnp.round((old.path.rungs + 1) * growth - 1), affordable)
    path = Path(rungs.astype(jnp.int32), jnp.where(old.path.rungs <= 1, bend, old.path.bend))
    is_longer = (path.rungs > LEAST_GROWTH * old.path.rungs) & (old.since_change <= 2)
    return state._replace(
        rounds=choose(is_longer, old._replace(path=path, since_change=0, kept=0), old)
    )
