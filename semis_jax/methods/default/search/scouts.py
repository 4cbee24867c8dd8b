"""Scouts are single calls, of which the most surprising become the starts of climbs.

A climb takes dozens of calls, and nearly all of them end on a peak that is known. So a basin too
small for any climb to start in is still met by a scout.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from semis_jax.maths.point import Point, score
from semis_jax.maths.proposals.clustering import Clusters
from semis_jax.maths.runtime.arrays import Array, largest, namespace, or_else, squared_norms
from semis_jax.maths.runtime.control import repeat, replace_rows, when
from semis_jax.maths.runtime.trees import join, pick, put
from semis_jax.maths.symmetry import fold
from semis_jax.maths.variates import normals, to_uniform
from semis_jax.methods.default.probes import Prober, glance, survey
from semis_jax.methods.default.proposal import Proposal
from semis_jax.methods.default.search import hybrids
from semis_jax.methods.default.search.hybrids import Hybrids
from semis_jax.modelling.evaluation import Tally

# Cold scouts are drawn from a component narrowed by a factor in this range. They sample powers of
# the likelihood from 2 to 1,000, where a phase change would be met. Hot ones, from one widened.
COLD, HOT = (1 / 32, 0.8), (1.4, 8.0)
# A higher power also moves a component's centre, towards the likelihood's own peak. That is a
# series in its covariance, which is cut after so many terms: a direction may have no peak.
PEAK_TERMS = 4
# A hot scout goes no further than this many prior deviations along any coordinate.
HOT_REACH = 3.0
# A block of scouts is made of this many parts: of cold ones, their mirror images, hot ones, prior
# draws and hybrids.
PARTS = 3, 3, 3, 3, 4
# Where a peak shows only faintly in the gradient, a climb starts this share of the scout's
# distance from its centre further along that trace.
NUDGE = 0.5
# A trace is faint below this share of the usual gradient.
FAINT = 0.3
# The kinds of lead.
LOPSIDED, UNEXPLAINED, BY_RATIO = KINDS = range(3)


class Leads(NamedTuple):
    """Starts for climbs. The leading axis is the kinds of surprise."""

    starts: Array
    surprises: Array


class Base(NamedTuple):
    """What the scouts set out from."""

    proposal: Proposal  # an island's
    chains: Point
    ends: Array  # of the last climbs; NaN for none


class Report(NamedTuple):
    leads: Leads
    hybrids: Hybrids
    tally: Tally


def no_leads(like: Array, count: int) -> Leads:
    xp = namespace(like)
    return Leads(
        xp.zeros((len(KINDS), count, like.shape[-1])), xp.full((len(KINDS), count), -math.inf)
    )


def scout(
    noise: Array, turn: Array, is_blind: Array, prober: Prober, base: Base, report: Report
) -> Report:
    """One block: a scout for each row of `noise`, which has twice the dimension and two columns.

    A blind block takes no gradients, which spares a likelihood without them many calls a scout.
    """
    (proposal, chains, ends), leads = base, report.leads
    xp, clusters, unit = namespace(noise), proposal.clusters, len(noise) // sum(PARTS)
    room = min(len(clusters.log_weights), unit)
    size, centres, anchors = xp.minimum(clusters.size, room), anchors_of(clusters, room), 2 * room
    # The anchors take the places of a few hot scouts.
    sizes = (PARTS[0] * unit, PARTS[2] * unit - anchors, PARTS[3] * unit)
    cold, hot, drawn, mixed = xp.split(noise[PARTS[1] * unit + anchors :], np.cumsum(sizes))
    pairs, flanks = (around(clusters, size, *each) for each in ((cold, COLD), (hot, HOT)))
    shifts = reined(flanks.shifts)
    bred, parents = hybrids.bred(chains, ends, pick(clusters.frames, turn % size), mixed)
    away = xp.concatenate([centres[flanks.labels] + shifts, drawn[:, : ends.shape[1]], bred])
    middles = either_anchor(pairs.labels, room)
    near = [centres[middles] + sign * pairs.shifts for sign in (1, -1)]
    positions = xp.concatenate([centres, *near, fold(proposal.symmetry, away)])
    is_idle = (np.arange(len(positions)) < anchors) & (xp.arange(len(positions)) % room >= size)
    points, tally = survey(prober, is_blind, positions, ~is_idle, report.tally)

    log_ratios = proposal.log_ratios(*join([points, chains])[:2])
    log_ratios, of_chains = xp.split(log_ratios, [len(positions)])
    children, of_children = pick((points, log_ratios), np.s_[-len(bred) :])
    surprises = hybrids.surprises_of(children, of_children, parents, of_chains, report.hybrids.bar)
    kept, tally = when(
        surprises.max() > -math.inf,
        partial(_with_hybrids, prober, (bred + parents.position) / 2, children, surprises, parents),
        (report.hybrids, tally),
    )
    leads = _with(leads, BY_RATIO, positions, log_ratios)

    def by_gradients(leads: Leads) -> Leads:
        cuts = np.cumsum([anchors, len(cold), len(cold)])
        parts = map(slice, [0, *cuts], [*cuts, None])
        at_centres, ahead, behind, far = (pick(points, part) for part in parts)
        lopsided = _lopsided(clusters, pairs, pick(at_centres, middles), ahead, behind)
        leads = _with(leads, LOPSIDED, *lopsided)
        return _with(leads, UNEXPLAINED, far.position, _unexplained(clusters, far))

    return Report(when(xp.logical_not(is_blind), by_gradients, leads), kept, tally)


def _with_hybrids(
    prober: Prober,
    halfway: Array,
    children: Point,
    surprises: Array,
    parents: Point,
    old: tuple[Hybrids, Tally],
) -> tuple[Hybrids, Tally]:
    midpoints, tally = glance(prober, halfway, surprises > -math.inf, old[1])
    return hybrids.kept(old[0], children, surprises, parents, midpoints), tally


def anchors_of(clusters: Clusters, count: int) -> Array:
    """The centres of so many components, and then the likelihood's peak near each.

    In dozens of dimensions the prior parts the two by far more than a spike's width.
    """
    xp = namespace(clusters.log_weights)
    centres, colours = clusters.frames.centre[:count], clusters.frames.colour[:count]
    terms = [centres]
    for _ in range(PEAK_TERMS):
        terms.append(xp.einsum("kij,ki->kj", colours, xp.einsum("kij,kj->ki", colours, terms[-1])))
    return xp.concatenate([centres, centres + or_else(reined(sum(terms[1:])), 0.0)])


def either_anchor(labels: Array, count: int) -> Array:
    """Cold scouts take a component's two anchors in turn."""
    return labels + count * (np.arange(len(labels)) % 2)


def reined(shifts: Array) -> Array:
    return shifts / namespace(shifts).sqrt(1 + (shifts / HOT_REACH) ** 2)


def noise_for(key: Array, count: int, dimension: int, turn: Array) -> Array:
    return normals(key, (count, 2 * dimension + 2), turn)


class _Offsets(NamedTuple):
    labels: Array
    white: Array
    shifts: Array


def around(clusters: Clusters, size: Array, noise: Array, scales: tuple[float, float]) -> _Offsets:
    """Draws about the centres, with log-uniform scales. Light components get their turns too."""
    xp, dimension = namespace(noise), clusters.frames.centre.shape[1]
    choice, spread = to_uniform(noise[:, -2:]).T
    edges = xp.cumsum(xp.exp(clusters.used_log_weights / 2))
    labels = xp.minimum(xp.searchsorted(edges, choice * edges[size - 1]), size - 1)
    white = (scales[0] * (scales[1] / scales[0]) ** spread)[:, None] * noise[:, :dimension]
    return _Offsets(labels, white, _by_label(clusters.frames.colour, size, labels, white))


def _by_label(matrices: Array, size: Array, labels: Array, rows: Array) -> Array:
    """Each row times the matrix of its label."""

    def multiply(index: Array, products: Array) -> Array:
        return replace_rows(labels == index, lambda own: own @ matrices[index], rows, products)

    return repeat(size, multiply, rows)


def _lopsided(
    clusters: Clusters, pairs: _Offsets, centre: Point, ahead: Point, behind: Point
) -> tuple[Array, Array]:
    """Starts and surprises of cold scouts, from the gradient's second difference at the centre.

    That is nil on a normal peak, so it shows another even where that is still far lower.
    """
    xp, colour, size = namespace(pairs.white), clusters.frames.colour, clusters.size
    squared_radii = squared_norms(pairs.white)
    even = (ahead.gradient + behind.gradient) / 2 - centre.gradient
    traces = _by_label(colour.mT, size, pairs.labels, even)
    strengths = xp.sqrt(squared_norms(traces) / squared_radii)
    nudges = xp.where(strengths < FAINT, NUDGE / strengths, NUDGE)[:, None] * traces
    nudges = nudges / xp.maximum(strengths, 1)[:, None] ** 2
    shifts = _by_label(colour, size, pairs.labels, or_else(nudges, 0.0))
    starts = xp.concatenate([ahead.position + shifts, behind.position + shifts])
    return starts, xp.tile(strengths / xp.sqrt(squared_radii), 2)


def _unexplained(clusters: Clusters, points: Point) -> Array:
    """How far the gradient is from pointing at any component."""
    xp, scores = namespace(points.position), score(1.0, points)

    def raise_to(index: Array, cosines: Array) -> Array:
        frame = pick(clusters.frames, index)
        white, uphill = frame.white(points.position), scores @ frame.colour.T
        lengths = xp.sqrt(squared_norms(white)) * xp.sqrt(squared_norms(uphill))
        return xp.maximum(cosines, -xp.einsum("nd,nd->n", white, uphill) / lengths)

    cosines = repeat(clusters.size, raise_to, xp.full(len(scores), -math.inf))
    return xp.where(points.log_likelihood > -math.inf, -cosines, -math.inf)


def _with(leads: Leads, kind: int, starts: Array, surprises: Array) -> Leads:
    """With the most surprising of this kind, old or new."""
    both = join([pick(leads, kind), Leads(starts, or_else(surprises, -math.inf))])
    return put(leads, kind, pick(both, largest(both.surprises, leads.surprises.shape[1])))
