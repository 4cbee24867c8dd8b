"""One round at the posterior: draws from the proposal, jumps to them, and local moves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.frames import Frames
from semis_jax.maths.geometry import Geometry
from semis_jax.maths.proposals.clustering import Clusters, assign
from semis_jax.maths.proposals.mixture import Mixture, draw, log_density, normals_per_draw
from semis_jax.maths.tempering import Point
from semis_jax.maths.trees import choose, pick, put
from semis_jax.maths.variates import normal_block, to_uniform
from semis_jax.methods.adaptive.course import calls_left, proceed, record, round_phase
from semis_jax.methods.adaptive.harvest import gather
from semis_jax.methods.adaptive.moves import Kernel, Setting, Walk, movement
from semis_jax.methods.adaptive.posterior import log_ratio, transplant
from semis_jax.methods.adaptive.state import (
    DRAWS,
    FINE_ACCEPTANCE,
    GOOD_ACCEPTANCE,
    Phase,
    State,
    take_keys,
)
from semis_jax.methods.start import evaluate_batch

MOST_FITS = 14
MOST_RETRIES = 3
LONGEST_BURN_IN = 12
# Above this, frames by component cost too much, and all chains share one geometry.
MOST_FRAMED_DIMENSIONS = 64


class _Repeat(NamedTuple):
    """One state of every chain, and then the draws that each was offered."""

    state: Point
    positions: Array
    log_likelihoods: Array
    log_ratios: Array
    acceptance: Array


def run_round(kernel: Kernel, model: Any, state: State, mesh: Mesh | None) -> State:
    length, count, dimension = state.samples.position.shape
    state, keys = take_keys(state, 2 * length + 1)
    course = state.course
    geometry, before = pick(state.geometries, 0), pick(state.samples, -1)
    allowance = calls_left(state) / jnp.where(course.settled, 2, 6) - DRAWS
    # Where jumps do the mixing, local moves only have to explore what the proposal misses.
    brief = jnp.where(state.tuning.use_gradient, 7.0, 4.0 + dimension)
    allowance = jnp.where(
        course.acceptance > GOOD_ACCEPTANCE, jnp.minimum(allowance, brief), allowance
    )
    setting = Setting(jnp.ones(()), geometry, allowance, jnp.asarray(True))

    def repeat(walk: Walk, index: Array) -> tuple[Walk, _Repeat]:
        normals = normal_block(keys[index], (DRAWS * count, normals_per_draw(dimension) + 2))
        drawn = draw(state.mixture, normals[:, 2:])
        uniforms = to_uniform(normals[:, :2].T).reshape(2, DRAWS, count)
        values, tally = evaluate_batch(model, drawn, jnp.ones(len(drawn), bool), walk.tally, mesh)
        positions = jnp.concatenate([walk.chains.position, drawn])
        values = jnp.concatenate([walk.chains.log_likelihood, values])
        ratios = log_ratio(state, positions, values, log_density(state.mixture, positions))
        positions, values, ratios = (
            array.reshape(DRAWS + 1, count, *array.shape[1:])
            for array in (positions, values, ratios)
        )
        landed, acceptance = _jump(ratios, uniforms[0])
        lanes = jnp.arange(count)
        chains = Point(positions[landed, lanes], values[landed, lanes], walk.chains.gradient)
        move = partial(kernel, keys[length + index], model, mesh)
        walk = walk._replace(chains=chains, tally=tally)
        moved = _move_by_component(move, state.mixture, setting, walk, uniforms[1])
        # A kernel that goes on adapting would not leave the posterior exactly invariant.
        frozen = state.tuning._replace(
            slice_cost=moved.tuning.slice_cost, open_share=moved.tuning.open_share
        )
        moved = moved._replace(tuning=choose(course.settled, frozen, moved.tuning))
        return moved, _Repeat(moved.chains, positions, values, ratios, acceptance)

    start = Walk(before, before.gradient, state.tuning, state.status.tally)
    walk, repeats = jax.lax.scan(repeat, start, jnp.arange(length))
    kept = jnp.where(course.settled, course.kept + 1, 0)
    state = state._replace(
        status=state.status._replace(tally=walk.tally),
        earlier=state.samples,
        samples=repeats.state,
        tuning=walk.tuning,
        course=course._replace(
            rounds=course.rounds + 1,
            since_fit=course.since_fit + 1,
            kept=kept,
            acceptance=repeats.acceptance.mean(),
        ),
    )
    state = gather(keys[-1], state, repeats.positions, repeats.log_likelihoods, repeats.log_ratios)
    moved = movement(geometry, before.position, walk.chains.position)
    log_normaliser = state.status.log_evidence - state.ladder.wall.log_top
    # Rows cover ever more rounds, so that a long run fits in the table.
    new_row = (course.rounds < 8) | _is_power_of_two(course.rounds)
    return _decide(record(state, log_normaliser, moved, new_row))


def _move_by_component(
    move: Callable[[Setting, Walk], Walk],
    mixture: Mixture,
    setting: Setting,
    walk: Walk,
    uniforms: Array,
) -> Walk:
    """Move each chain in the frame of a component near it, since modes differ in shape.

    The component is drawn given the position, so the move is kept with the ratio of that
    component's chances after and before.
    """
    count, dimension = walk.chains.position.shape
    if dimension > MOST_FRAMED_DIMENSIONS:
        return move(setting, walk)
    students = mixture.components.student
    used = jnp.arange(len(students.mean))[:, None] < mixture.size

    def chances(chains: Point) -> Array:
        membership = assign(Clusters(students, mixture.size), chains.position)
        shares = jnp.exp(membership.log_terms - membership.log_density)
        return 0.95 * shares + 0.05 * used / mixture.size

    before, lanes = chances(walk.chains), jnp.arange(count)
    below = jnp.tril(jnp.ones((len(used), len(used)))) @ before
    labels = jnp.minimum(jnp.sum(below < uniforms[0], axis=0), mixture.size - 1)
    frames = Frames(Geometry(students.mean, students.whiten, students.colour), mixture.size, labels)
    moved = move(setting._replace(geometry=frames), walk)
    kept = uniforms[1] * before[labels, lanes] <= chances(moved.chains)[labels, lanes]
    start = walk.chains._replace(gradient=moved.first_gradient)
    return moved._replace(chains=jax.vmap(choose)(kept, moved.chains, start))


def _jump(log_ratios: Array, uniforms: Array) -> tuple[Array, Array]:
    """Offer each chain its draws in turn. Gives the row that it ends on, and the acceptance."""
    landed, current = jnp.zeros(log_ratios.shape[1], jnp.int32), log_ratios[0]
    chances = jnp.exp(jnp.minimum(log_ratios[1:] - current, 0.0))
    for row in range(1, len(log_ratios)):
        accepted = jnp.log(uniforms[row - 1]) < log_ratios[row] - current
        landed, current = (
            jnp.where(accepted, row, landed),
            jnp.where(accepted, log_ratios[row], current),
        )
    return landed, chances.mean()


def _decide(state: State) -> State:
    """Fit again, go on burning in, or keep the next round."""
    course, checks, left = state.course, state.checks, calls_left(state) / (DRAWS + 3)
    may_fit = (course.fits < MOST_FITS) & (left >= 2) & (calls_left(state, 0.8) > 0)
    good = course.acceptance >= GOOD_ACCEPTANCE
    improving = course.acceptance > 1.2 * course.earlier_acceptance
    burning = ~course.settled
    refit = (
        burning & (course.since_fit >= 2) & (course.unfitted | (~good & improving) | checks.drifts)
    )

    # Early in a long harvest, a better fit costs little of it.
    shortfall = jnp.maximum(
        (state.status.log_evidence_error / state.goals.target_error) ** 2,
        state.goals.min_ess / checks.ess,
    )
    slow = (course.kept == 8) & ~good & (shortfall > 6) & (left > 60)
    may_retry = may_fit & (course.retries < MOST_RETRIES)
    stray = checks.stray & may_retry & (left >= 6) & ~course.unfitted
    retry = may_retry & slow
    refit = ((refit & may_fit) | retry) & ~stray

    forgotten = (
        ~checks.remembers
        & ~checks.drifts
        & ((course.acceptance > FINE_ACCEPTANCE) | (course.since_fit >= 2))
    )
    settled = (forgotten & ~course.unfitted) | (course.since_fit >= LONGEST_BURN_IN)
    settled |= (left < 2 + 2 * course.since_fit) & ~(course.unfitted & may_fit)
    # Samples from chains that were still on their way are given up.
    restart = ~burning & checks.drifts & _is_power_of_two(course.kept) & (left > 2 * course.kept)
    heaviest = state.harvest.heaviest
    chains = transplant(
        pick(state.samples, -1),
        heaviest.position,
        heaviest.log_likelihood,
        stray / 8,
        course.retries,
    )
    state = state._replace(
        samples=put(state.samples, jnp.asarray(-1), chains),
        course=course._replace(
            retries=course.retries + (stray | retry),
            since_fit=jnp.where(stray, 0, course.since_fit),
            settled=jnp.where(burning, settled, ~restart) & ~stray,
            unfitted=course.unfitted | stray,
        ),
    )
    return proceed(state, jnp.where(refit, int(Phase.FIT), round_phase(state.tuning)))


def _is_power_of_two(number: Array) -> Array:
    return number & (number - 1) == 0
