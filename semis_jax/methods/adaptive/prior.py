"""Level 0: draws from the prior, and the test of whether the gradient is of use."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.tempering import TemperedWall
from semis_jax.methods.adaptive.course import level_phase, proceed, record
from semis_jax.methods.adaptive.ladder import with_ladder_estimate
from semis_jax.methods.adaptive.state import Phase, State, take_keys
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.methods.start import REPEATED_POINTS, Start, draw_start, is_noisy
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally, evaluate_with_gradient

TESTED_POINTS = 16


def sample_prior(model: Any, state: State, mesh: Mesh | None) -> State:
    state, (key,) = take_keys(state, 1)
    length, chains = state.samples.log_likelihood.shape
    needed = min(2 * model.dimension + 128, length * chains // 2)
    budget = state.goals.max_calls - 2 * TESTED_POINTS - REPEATED_POINTS
    start = draw_start(key, model, state.status.tally, length * chains, needed, budget, mesh)
    found = jnp.sum(start.log_likelihoods > -jnp.inf)
    noisy, tally = is_noisy(model, start, mesh)
    usable = jnp.asarray(False)
    if model.differentiable:
        usable, tally = _gradient_is_usable(model, start, tally, mesh)

    def deal(values: Array) -> Array:
        """The points that are finite come first, so they go to the islands in turn."""
        dealt = values.reshape(length, chains // 2, 2, *values.shape[1:]).swapaxes(1, 2)
        return dealt.reshape(length, chains, *values.shape[1:])

    flags = flag_if(Flag.NOISY, noisy) | flag_if(Flag.NO_SUPPORT, found == 0)
    flags |= flag_if(Flag.FEW_SEEDS, (found > 0) & (found < needed))
    log_mass = jnp.log(length * chains / jnp.maximum(start.tried, 1).astype(float))
    wall = TemperedWall(start.log_likelihoods.max(), state.ladder.wall.power)
    state = state._replace(
        status=state.status._replace(tally=tally, flags=flags, num_levels=jnp.int32(0)),
        samples=state.samples._replace(
            position=deal(start.positions), log_likelihood=deal(start.log_likelihoods)
        ),
        tuning=state.tuning._replace(use_gradient=usable & ~noisy),
        ladder=state.ladder._replace(wall=wall, log_normalisers=jnp.full(2, log_mass)),
        scouts=start.positions[: len(state.scouts)],
    )
    state = record(with_ladder_estimate(state), jnp.zeros(()), jnp.ones(()), True)
    return proceed(state, jnp.where(found < needed, int(Phase.START), level_phase(state.tuning)))


def _gradient_is_usable(
    model: Any, start: Start, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Tally]:
    """Whether the gradient predicts the change in ln L over a short step, at most points."""
    here, finite = start.positions[:TESTED_POINTS], start.log_likelihoods[:TESTED_POINTS] > -jnp.inf
    precision = jnp.finfo(here.dtype).eps
    steps = 0.3 * precision ** (1 / 3) * (jnp.roll(here, 1, axis=0) - here) / model.dimension**0.5

    def one(position: Array, active: Array) -> tuple[Array, Array, Tally]:
        return evaluate_with_gradient(model, position, empty_tally(model.dimension), active, False)

    pairs = jnp.concatenate([here, here + steps])
    values, gradients, lanes = map_chains(one, mesh, pairs, jnp.tile(finite, 2))
    before, after = values.reshape(2, -1)
    predicted = jnp.sum(gradients.reshape(2, *here.shape).mean(axis=0) * steps, axis=1)
    allowed = 0.1 * jnp.abs(predicted) + 8 * precision * jnp.abs(before)
    agrees = (jnp.abs(after - before - predicted) <= allowed) | (after == -jnp.inf)
    usable = (jnp.sum(agrees & finite) > 0.7 * finite.sum()) & jnp.any(finite & (predicted != 0))
    return usable, add_lanes(tally, lanes)
