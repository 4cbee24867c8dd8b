"""Look for mass that the chains have missed. It only says whether there is any, and where.

Scouts are single calls, in the posterior, around it and all over the prior. Climbs start from the
most surprising of them, since a basin too small for any climb to start in is still met by a scout.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semis_jax.maths.kernels import slopes
from semis_jax.maths.kernels.climb import End, climb, longest_climb
from semis_jax.maths.kernels.quick import hashed_key, hashed_normals
from semis_jax.maths.kernels.split import Target
from semis_jax.maths.point import Point, log_prior, score
from semis_jax.maths.proposals.peaks import SAME_PEAK
from semis_jax.maths.proposals.student import LIGHTEST_A_DIMENSION
from semis_jax.maths.runtime.arrays import or_else, squared_norms
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.warps.warp import Warp
from semis_jax.methods.default import scouting, verdict
from semis_jax.methods.default.core.moves import Mover
from semis_jax.methods.default.core.state import CLIMBS, Core, Probe
from semis_jax.methods.default.scouting import POWERS
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally

# A block of scouts has this many of each kind: cold, their mirror images, hot, and from the prior.
KIND = 128
# There is a block for each dimension, within this range: in more, a scout sees ever less.
BLOCKS = 4, 32
# A narrow peak is met ever more seldom, so dozens of dimensions get more: their square over this,
SQUARES_A_BLOCK = 6
# up to this over the dimension, beyond which no number would do. Only spare calls pay for those.
MOST_BLOCK_DIMENSIONS = 2048
SPARE_PART = 0.25
# A run that asks for no smaller error than this would spend most of its calls on so many.
ROUGH_ERROR, ROUGH_BLOCKS = 0.1, 16
# Each of the three kinds of surprise starts this many climbs.
LEADS = 8
# The probe may spend this share of the calls that are left. Without it no result is reliable.
PROBE_SHARE = 0.9
# The scouts may take this part of that.
SCOUTS_PART = 0.7
# A peak is uncovered if its ln w is above the chains' by `UNCOVERED`, and this many deviations.
DEVIATIONS = 4.0
# Where ln w is this much higher still, draws come too seldom to fill a place in a few rounds.
OUT_OF_REACH = 3.0
# With this many peaks that only one climb ends on, there are many more that none did.
LONE_PEAKS = 4
# A warp is fitted to about this many deviations of its scales.
FITTED_REACH = 5.0


def step(key: Array, mover: Mover, state: Core) -> Core:
    target, dimension, tally = state.target, mover.model.dimension, state.status.tally
    chains, frame = pick(state.particles, -1), target.preconditioner
    slope: Callable[..., Any] = slopes.exact if mover.use_gradient else slopes.differenced
    each = 1 if mover.use_gradient else dimension + 1
    budget = PROBE_SHARE * (state.goals.max_calls - tally.calls) / each
    most = jnp.where(state.goals.target_error < ROUGH_ERROR, BLOCKS[1], ROUGH_BLOCKS)
    wanted, longest = jnp.clip(dimension, BLOCKS[0], most), longest_climb(dimension)
    blocks = jnp.minimum(SCOUTS_PART * budget // (4 * KIND), wanted).astype(jnp.int32)
    worthwhile = min(dimension**2 // SQUARES_A_BLOCK, MOST_BLOCK_DIMENSIONS // dimension)
    more = jnp.minimum(SPARE_PART * budget // (4 * KIND), worthwhile).astype(jnp.int32)
    blocks = jnp.maximum(blocks, more * (state.goals.target_error < ROUGH_ERROR))
    turns = jnp.minimum((budget - blocks * 4 * KIND) // (2 * CLIMBS), longest)

    def look(position: Array) -> tuple[Array, Array, Tally]:
        return slope(mover.model, frame, position, empty_tally(dimension), True, -jnp.inf)

    def scout(index: Array, carry: tuple[Array, Array, Array, Tally]) -> tuple:
        positions, white = _scouts(hashed_key(key, index), target)
        *found, lanes = map_chains(look, mover.mesh, positions)
        scouts = Point(positions, found[0], _held(target, found[1], positions))
        starts, surprises = _leads(target, white, scouts)
        starts = jnp.where((surprises > carry[1])[:, None], starts, carry[0])
        shares = carry[2] + _shares_beyond(limit + OUT_OF_REACH, state, scouts) / blocks
        return starts, jnp.maximum(surprises, carry[1]), shares, add_lanes(carry[3], lanes)

    noise, limit = hashed_normals(key, (CLIMBS, dimension)), usual_limit(state)
    none = noise[: 3 * LEADS], jnp.full(3 * LEADS, -jnp.inf), jnp.zeros(2), tally
    leads, _, shares, tally = jax.lax.fori_loop(0, blocks, scout, none)
    guesses = or_else(state.start.guesses, noise[: len(state.start.guesses)])
    known = leads, guesses, state.bridge.heaviest.position[None], chains.position[: len(POWERS)]
    count = sum(map(len, known))
    starts = jnp.concatenate([*known, scouting.unled(frame.centre, noise[count:])])
    powers = np.ones((2, CLIMBS))
    powers[0, count - len(POWERS) : count] = POWERS

    def ascend(start: Array, power: Array) -> tuple[End, Tally]:
        own = partial(_with_room, target.warp, power == 1, slope) if target.warp else slope
        return climb(own, mover.model, frame, turns, start, power)

    def one_pass(carry: tuple[End, Tally], powers: Array) -> tuple[tuple[End, Tally], None]:
        ends, lanes = map_chains(ascend, mover.mesh, carry[0].position, powers)
        waits = (not mover.model.on_host) * (lanes.calls.max() - lanes.calls)
        return (ends, add_lanes(carry[1], lanes._replace(padding=waits))), None

    start = End(starts, jnp.zeros(CLIMBS), jnp.zeros(CLIMBS, bool))
    (ends, tally), _ = jax.lax.scan(one_pass, (start, tally), jnp.asarray(powers))
    is_short = (blocks < wanted) | ((turns < longest) & ~ends.is_finished.all())
    if target.warp:
        ends = _without_room(target.warp, ends)
    probe = _judged(state, ends, limit)._replace(is_short=is_short, unreached=shares.max())
    return state._replace(status=state.status._replace(tally=tally), probe=probe)


def usual_limit(state: Core) -> Array:
    """Above this ln w, a point is one that the proposal doesn't cover."""
    log_ratios = state.target.log_ratios(*pick(state.particles, -1)[:2])
    centre = jnp.median(log_ratios)
    return centre + verdict.UNCOVERED + DEVIATIONS * jnp.abs(log_ratios - centre).mean()


def _with_room(
    warp: Warp, is_wanted: Array, slope: Callable[..., Any], model: Any, frame: Any, *others: Any
) -> tuple[Array, Array, Tally]:
    """A slope of the density times the effects' room, since the density alone leads up a neck."""
    value, gradient, tally = slope(model, frame, *others)
    squeeze, its_gradient = jax.value_and_grad(warp.log_jacobian)(others[0])
    return value - is_wanted * squeeze, gradient - is_wanted * its_gradient, tally


def _without_room(warp: Warp, ends: End) -> End:
    """With their own ln L. Far along the scales the room is a guess, whose peaks count for none."""
    is_near = abs(warp.scales.white(ends.position @ warp.places.T)).max(axis=1) < FITTED_REACH
    heights = ends.log_likelihood + warp.log_jacobian(ends.position)
    return End(ends.position, heights, ends.is_finished & is_near)


def _held(target: Target, rows: Array, at_scales: Array | float) -> Array:
    """Scouts keep a warp's scales as they are, or a neck would be all that surprised them."""
    return jnp.where(target.warp.is_scale, at_scales, rows) if target.warp else rows


def _log_ratios(target: Target, positions: Array, log_likelihoods: Array) -> Array:
    """ln w, without what even the lightest Student-t has over a normal within its shell of mass.

    In a thousand dimensions that is 30 nats at the top, and would hide a spike there.
    """
    dimension = positions.shape[1]
    depths = jnp.maximum(dimension - squared_norms(target.white(positions)[0]), 0.0)
    excess = depths**2 / (4 * LIGHTEST_A_DIMENSION * dimension)
    return target.log_ratios(positions, log_likelihoods) + excess


def _scouts(key: Array, target: Target) -> tuple[Array, Array]:
    """Their positions, the two anchors last; and the cold ones' white offsets."""
    form = target.preconditioner
    cold, hot, drawn = hashed_normals(key, (3, KIND, len(form.centre)))
    anchors = scouting.anchors(form.centre, lambda step: form.shift(form.pull(step)))
    white = _held(target, np.geomspace(*scouting.COLD, KIND)[:, None] * cold, 0.0)
    middles, shifts = jnp.tile(anchors, (KIND // 2, 1)), form.shift(white)
    far = form.centre + scouting.reined(
        form.shift(np.geomspace(*scouting.HOT, KIND)[:, None] * hot)
    )
    positions = jnp.concatenate([middles + shifts, middles - shifts, far, drawn[2:], anchors])
    return _held(target, positions, form.centre), white


def _leads(target: Target, white: Array, scouts: Point) -> tuple[Array, Array]:
    """For each kind of surprise, the best start and its surprise in each of `LEADS` groups."""
    form = target.preconditioner
    ahead, behind, far = (pick(scouts, part) for part in np.s_[:KIND, KIND : 2 * KIND, 2 * KIND :])
    even = (ahead.gradient + behind.gradient) / 2 - jnp.tile(scouts.gradient[-2:], (KIND // 2, 1))
    nudges, lopsided = scouting.lopsided(form.pull(even), white)
    # Either of a pair may have seen the trace.
    nudged = scouts.position[: 2 * KIND] + jnp.tile(form.shift(nudges), (2, 1))
    cosines = scouting.cosines(form.white(far.position), form.pull(score(1.0, far)))
    is_scout = (far.log_likelihood > -jnp.inf) & (jnp.arange(2 * KIND) < 2 * KIND - 2)
    kinds = (
        (nudged, jnp.tile(lopsided, 2)),
        (far.position, jnp.where(is_scout, -cosines, -jnp.inf)),
        (scouts.position, _log_ratios(target, *scouts[:2])),
    )

    def best(starts: Array, surprises: Array) -> tuple[Array, Array]:
        groups = or_else(surprises, -jnp.inf).reshape(LEADS, -1)
        return starts[groups.argmax(axis=1) + groups.shape[1] * np.arange(LEADS)], groups.max(
            axis=1
        )

    starts, surprises = zip(*(best(*kind) for kind in kinds), strict=True)
    return jnp.concatenate(starts), jnp.concatenate(surprises)


def _shares_beyond(limit: Array, state: Core, scouts: Point) -> Array:
    """Of Z, where ln w is above the limit: by the hot scouts as importance draws, and the prior's.

    Tempering may lose a broad, low pedestal under a peak. No climb ends on it, but these meet it.
    """
    target, far = state.target, pick(scouts[:2], np.s_[2 * KIND :])
    log_ratios, form = target.log_ratios(*far), target.preconditioner
    log_hot = scouting.log_hot_density(form.white(far[0])) + form.log_jacobian
    places = np.arange(2 * KIND)
    log_weights = far[1] + jnp.where(places < KIND, log_prior(far[0]) - log_hot, 0.0)
    if target.warp:  # the prior's scouts then stand for the bulk of the scales alone
        scales = target.warp.scales
        log_bulk = -scales.centre @ scales.centre / 2 - scales.log_jacobian
        log_weights = jnp.where(places < KIND, -jnp.inf, log_weights + log_bulk)
    is_beyond = (log_ratios > limit) & (places < 2 * KIND - 2)
    weights = jnp.where(is_beyond, jnp.exp(log_weights - state.status.log_evidence), 0.0)
    return weights.reshape(2, KIND).mean(axis=1)


def _judged(state: Core, ends: End, limit: Array) -> Probe:
    chains, heights = pick(state.particles, -1), ends.log_likelihood
    log_ratios = or_else(_log_ratios(state.target, ends.position, heights), -jnp.inf)
    white = state.target.preconditioner.white(ends.position)
    # No peak holds more than its likelihood, since the prior's whole mass is 1.
    may_matter = heights - state.status.log_evidence > verdict.NEGLIGIBLE
    is_suspect = (log_ratios > limit) & may_matter
    is_low, is_lone = scouting.low_peaks(ends, chains)
    densities = jnp.where(is_suspect, heights + log_prior(ends.position), -jnp.inf)
    # Of the climbs that ended on one peak, the first stands for all.
    are_same = squared_norms(white[:, None] - white) < SAME_PEAK
    is_suspect &= ~jnp.tril(are_same & (abs(densities[:, None] - densities) < SAME_PEAK), -1).any(
        axis=1
    )
    order = jnp.argsort(-jnp.where(is_suspect, densities, -jnp.inf))
    return state.probe._replace(
        count=state.probe.count + 1,
        rounds=state.rounds.count,
        is_due=False,
        leads=pick(Point(ends.position, heights, 0 * ends.position), order),
        suspects=is_suspect.sum(),
        low_peaks=is_low.sum(),
        is_rugged=state.probe.is_rugged | (is_lone.sum() >= LONE_PEAKS),
    )
