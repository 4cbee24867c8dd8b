"""Examine where the climbs ended, and list each peak that an island's proposal misses."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from semis_jax.maths.frame import Frame
from semis_jax.maths.point import Point, log_prior
from semis_jax.maths.proposals import peaks as catalogue
from semis_jax.maths.proposals.peak_shape import flank_offsets, laplace, probe_offsets, widened
from semis_jax.maths.proposals.peaks import Peaks
from semis_jax.maths.runtime.arrays import Array, namespace, or_else, squared_norms
from semis_jax.maths.runtime.control import loop, when
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.symmetry import log_order
from semis_jax.methods.default import coverage
from semis_jax.methods.default.islands import halves
from semis_jax.methods.default.probes import Prober, survey
from semis_jax.methods.default.proposal import Proposal, each_island
from semis_jax.modelling.evaluation import Tally

# A batch examines this many peaks divided by the dimension, but at least so many.
MOST_PEAKS, FEWEST_PEAKS = 2048, 4
# ln of the share of Z below which a peak is left out.
NEGLIGIBLE = -10.0
# A point is in a peak if its squared distance is under the dimension and this margin.
MARGIN = 4.0
# A peak is new if no chain's squared distance is under this many times that.
NEAR = 2.0
# It was found by chance if no more than this many climbs of the batch ended on it.
FEW_CLIMBS = 3
# Peaks that no chain was near are news once they add up to this share of Z.
NEWS = 0.003


class Examined(NamedTuple):
    peaks: Peaks  # of each island
    shares: Array  # of Z: in the peaks that were added; in the new ones; in those found by chance
    by_chance: Array  # the number of those last that are news by themselves
    unsettled: Array  # the log target at each end that is uncovered, and not known to be a peak
    tally: Tally


class _Queue(NamedTuple):
    examined: Examined
    waiting: Array  # which ends are yet to be examined
    count: Array


def examine(
    prober: Prober,
    proposal: Proposal,
    chains: Point,
    ends: Array,
    heights: Array,
    log_evidence: Array,
    budget: Array,
    tally: Tally,
) -> Examined:
    """`heights` is ln L at the ends, and `log_evidence` a rough ln Z."""
    xp, dimension = namespace(ends), ends.shape[1]

    def measure_up(own: Proposal, chains: Point) -> tuple[coverage.Yardstick, Array]:
        measure = coverage.yardstick(own, chains, log_evidence)
        return measure, own.log_ratios(ends, heights) > measure.most_covered

    measures, is_uncovered = each_island(measure_up, proposal, halves(chains))
    log_targets = proposal.log_targets(ends, heights)
    log_total = xp.maximum(measures.log_evidence.max(), proposal.peaks.log_masses.max())

    def take_next(queue: _Queue) -> _Queue:
        index, old = xp.argmax(xp.where(queue.waiting, log_targets, -math.inf)), queue.examined
        listed = catalogue.find(pick(old.peaks, 0), ends[index])
        measure = partial(_shape, prober, ends[index], heights[index])
        known = pick(old.peaks.frames, (0, listed)), xp.full_like(log_total, -math.inf), old.tally
        frame, log_volume, tally = when(listed < 0, lambda known: measure(known[2]), known)
        log_mass = or_else(log_targets[index] + log_volume, -math.inf)
        same = squared_norms(frame.white(ends)) < catalogue.SAME_PEAK
        is_new = squared_norms(frame.white(chains.position)).min() > NEAR * (dimension + MARGIN)
        kinds = xp.stack([is_new | True, is_new, is_new & (same.sum() <= FEW_CLIMBS)])

        def add(old: Examined) -> Examined:
            def add_to(own: Proposal) -> Peaks:
                return catalogue.with_peak(own.peaks, frame, heights[index], log_mass)

            shares = kinds * xp.exp(xp.minimum(log_mass - log_total, 0.0))
            return old._replace(
                peaks=each_island(add_to, proposal._replace(peaks=old.peaks)),
                shares=old.shares + shares,
                by_chance=old.by_chance + (shares[2] > NEWS),
            )

        is_wanted = log_mass - log_total > NEGLIGIBLE
        examined = old._replace(unsettled=xp.where(same, -math.inf, old.unsettled), tally=tally)
        waiting = queue.waiting & ~same & (xp.arange(len(ends)) != index)
        return _Queue(when(is_wanted, add, examined), waiting, queue.count + (listed < 0))

    # No peak holds more than its likelihood, since the prior's whole mass is 1.
    ceilings = (heights - proposal.log_top) + log_order(proposal.symmetry)
    waiting = (ceilings - log_total > NEGLIGIBLE) & is_uncovered.any(axis=0)
    cost = 2 * dimension * xp.where(prober.is_exact, 1, dimension + 1)
    most = xp.minimum(budget // cost, max(MOST_PEAKS // dimension, FEWEST_PEAKS))
    zero, unsettled = xp.zeros((), int), xp.where(waiting, log_targets, -math.inf)
    start = _Queue(Examined(proposal.peaks, xp.zeros(3), zero, unsettled, tally), waiting, zero)
    examined = loop(lambda now: now.waiting.any() & (now.count < most), take_next, start).examined

    def weigh(_: Peaks) -> Peaks:
        return each_island(coverage.needed_peaks, proposal._replace(peaks=examined.peaks), measures)

    return examined._replace(peaks=when(examined.shares[0] > 0, weigh, examined.peaks))


def _shape(prober: Prober, peak: Array, height: Array, tally: Tally) -> tuple[Frame, Array, Tally]:
    """The normal that fits a peak, and ln of its mass over its height. NaN if it is no peak."""
    around = peak + probe_offsets(prober.frame, prober.is_exact)
    points, tally = survey(prober, False, around, np.ones(len(around), bool), tally)
    shape = laplace(prober.frame, peak, points.gradient - around, prober.is_exact)
    flanks = peak + flank_offsets(shape)
    rows = flanks.reshape(-1, len(peak))
    points, tally = survey(prober, True, rows, namespace(rows).isfinite(rows).all(axis=1), tally)
    densities = points.log_likelihood.reshape(flanks.shape[:2]) + log_prior(flanks)
    frame, gain = widened(shape, densities - (height + log_prior(peak)))
    return frame, catalogue.log_volume(shape) + gain, tally
