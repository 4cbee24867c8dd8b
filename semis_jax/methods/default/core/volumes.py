"""On the host: Laplace's approximation over the effects, where a warp can't be trusted.

It is exact for effects that are normal given the scales, however far down a neck those lie. So it
weighs the probe's suspects, and looks all over the scales' prior for mass that the warp misses.
"""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy import stats

from semis_jax.maths.point import log_prior, score
from semis_jax.maths.preconditioners.low_rank import as_frame
from semis_jax.maths.proposals.peak_shape import STEPS
from semis_jax.maths.runtime.arrays import Array, or_else, precise, squared_norms, working_type
from semis_jax.maths.runtime.linear import factorise
from semis_jax.maths.runtime.trees import join, pick
from semis_jax.maths.warps.adapting import Proposal
from semis_jax.methods.default.core.probe import FITTED_REACH
from semis_jax.methods.default.core.state import Core
from semis_jax.methods.default.probes import ROOM, gradients_at
from semis_jax.methods.default.verdict import NEGLIGIBLE
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Each point takes a call for each dimension. The suspects get this many calls,
SUSPECTS_CALLS = 4096
# but at least this many of them are weighed.
FEWEST_WEIGHED = 3
# The survey has this many points,
SURVEYED = 512
# or fewer if they would take more calls than this,
SURVEY_CALLS = 2**15
# and it isn't made with fewer points than this, which would seldom meet a neck.
FEWEST_SURVEYED = 96
# Half of its scales are from the prior, and half from a normal this much wider than the posterior.
WIDER = 2.0
# A smaller share of Z isn't worth a second look.
LEAST_SHARE = 0.003
# The proposal misses a place where its weights would have a logarithm this far from the usual.
MISSED = 6.0
# If the centre's own peak is this narrow beside the warp, it is on a spike, and no yardstick.
SPIKE = 0.5


class _Weighed(NamedTuple):
    log_densities: Array  # of the scales, if the proposal's is right at their centre
    is_missed: Array


def step(model: Model, state: Core, mesh: Mesh | None) -> Core:
    """The heaviest suspects are weighed, as the warp's own volume ranks them."""
    source, count = Proposal(*precise((state.target.warp, state.target.tail))), state.probe.suspects
    positions, heights, _ = precise(pick(state.probe.leads, slice(int(count))))
    order = np.argsort(source.warp.log_jacobian(positions) - heights - log_prior(positions))
    starts = positions[order[: max(SUSPECTS_CALLS // model.dimension, FEWEST_WEIGHED)]]
    tally = state.status.tally
    if tally.calls + (len(starts) + 1) * (model.dimension + 1) > state.goals.max_calls:
        return state._replace(probe=state.probe._replace(is_rugged=True))
    weighed, tally = _weighed(model, mesh, source, starts, tally)
    white = source.warp.scales.white(starts @ source.warp.places.T)
    log_bulk = _log_scales(source, source.warp.scales.centre)
    log_shares = np.where(weighed.is_missed, weighed.log_densities - log_bulk, -np.inf)
    # At the usual scales it is another mode. Further out it may be the end of a neck.
    is_mode = (log_shares > NEGLIGIBLE) & (abs(white).max(axis=1) < FITTED_REACH)
    unreached = np.maximum(state.ladder.unreached, np.exp(np.minimum(log_shares.max(), 0.0)))
    return state._replace(
        status=state.status._replace(tally=tally),
        ladder=state.ladder._replace(unreached=unreached),
        probe=state.probe._replace(suspects=count * is_mode.any(), is_rugged=is_mode.any()),
    )


def survey(
    random: np.random.Generator,
    model: Model,
    mesh: Mesh | None,
    source: Proposal,
    budget: Array,
    tally: Tally,
) -> tuple[float | None, Tally]:
    """The share of Z at scales where the proposal misses it, by importance sampling; or None.

    One lucky point may have most of that, so a second look is taken around the heaviest.
    """
    frame, count = source.warp.scales, int(min(budget, SURVEY_CALLS) // (model.dimension + 1)) - 1
    if count < FEWEST_SURVEYED:
        return None, tally

    def look(scales: Array, tally: Tally) -> tuple[Array, Tally]:
        starts = source.warp.positions(frame.white(scales) @ source.warp.places)[0]
        weighed, tally = _weighed(model, mesh, source, starts, tally)
        return np.where(weighed.is_missed, np.exp(weighed.log_densities), 0.0), tally

    def first_source(scales: Array) -> Array:
        return shape[0] * ((stats.norm.pdf(scales) + usual.pdf(scales)) / 2).prod(axis=1)

    usual = stats.norm(frame.centre, WIDER * frame.deviations)
    shape = min(count, SURVEYED), len(frame.centre)
    first = np.where(
        random.random(shape) < 0.5, random.normal(size=shape), usual.rvs(shape, random)
    )
    densities, tally = look(first, tally)
    if (weights := densities / first_source(first)).sum() < LEAST_SHARE:
        return weights.sum(), tally
    near = stats.norm(first[weights.argmax()], frame.deviations)
    second = near.rvs((shape[0] // 2, shape[1]), random)
    more, tally = look(second, tally)
    scales, densities = join([(first, densities), (second, more)])
    sources = first_source(scales) + len(second) * near.pdf(scales).prod(axis=1)
    return np.minimum(np.sum(densities / sources), 1.0), tally


def _weighed(
    model: Model, mesh: Mesh | None, source: Proposal, starts: Array, tally: Tally
) -> tuple[_Weighed, Tally]:
    """Each is set against the warp's centre, which cancels most of the approximation's error."""
    warp, form = source.warp, source.warp.at_centre()
    starts = np.vstack([form.centre, starts])
    (tops, foreseen, log_volumes), tally = _tops(model, mesh, source, starts, tally)
    if np.isnan(log_volumes[0]):  # the warp's own normal then stands for the centre's
        tops[0], foreseen[0], log_volumes[0] = form.centre, np.inf, 0.0
    found, tally = gradients_at(model, mesh, tops, np.isfinite(tops.sum(axis=1)), tally)
    log_masses = np.minimum(found.log_likelihood + log_prior(tops), foreseen) + log_volumes
    of_scales, (white, log_jacobians) = _log_scales(source, tops @ warp.places.T), warp.white(tops)
    log_densities = log_masses - log_masses[0] + of_scales[0]
    # The warp misplaces the effects, or has too few draws at such scales, or the wrong volume.
    gaps = squared_norms(white * ~warp.is_scale) / 2 + np.maximum(log_densities - of_scales, 0.0)
    gaps += (log_volumes + log_jacobians - (log_volumes + log_jacobians)[0]) ** 2 / model.dimension
    is_on_spike = log_volumes[0] < math.log(SPIKE) * (~warp.is_scale).sum()
    is_covered = (gaps[1:] < 2 * gaps[0] + MISSED) & ~is_on_spike
    return _Weighed(or_else(log_densities[1:], -np.inf), ~is_covered), tally


def _tops(
    model: Model, mesh: Mesh | None, source: Proposal, starts: Array, tally: Tally
) -> tuple[tuple[Array, ...], Tally]:
    """A Newton step of the effects from each start, the ln density foreseen there, and ln volume.

    They are NaN where the density doesn't curve down.
    """
    colour = as_frame(source.warp.at_centre()).colour[~source.warp.is_scale]
    offsets, found = STEPS[working_type()] * np.vstack([0 * colour[0], colour]), []
    for group in np.array_split(starts, -(-len(starts) // max(ROOM // len(offsets), 1))):
        around = np.concatenate(group[:, None] + offsets)
        points, tally = gradients_at(model, mesh, around, np.ones(len(around), bool), tally)
        pulls = (score(1.0, precise(points)) @ colour.T).reshape(len(group), len(offsets), -1)
        curvatures = (pulls[:, :1] - pulls[:, 1:]) / STEPS[working_type()]
        whitens = factorise((curvatures + curvatures.mT) / 2)[0]
        strides = pulls[:, :1] @ whitens
        heights = points.log_likelihood[:: len(offsets)] + log_prior(group)
        tops = group + (strides @ whitens.mT)[:, 0] @ colour
        heights += squared_norms(strides[:, 0]) / 2
        found.append((tops, heights, np.log(np.linalg.diagonal(whitens)).sum(axis=1)))
    return join(found), tally


def _log_scales(source: Proposal, scales: Array) -> Array:
    frame = source.warp.scales
    return source.density.scales.log_density(frame.white(scales)) + frame.log_jacobian
