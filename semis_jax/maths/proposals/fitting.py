"""Fit a mixture that finds its own number of components, judged on held-out points."""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import Frame
from semis_jax.maths.proposals.clustering import Clusters, assign, maximise
from semis_jax.maths.proposals.contract import Family, Judgement, Pool, Samples
from semis_jax.maths.proposals.families import (
    FOR_THE_WHOLE,
    Component,
    families,
    fit_component,
    plain_component,
    refitted,
)
from semis_jax.maths.proposals.mixture import Mixture, log_density
from semis_jax.maths.proposals.splitting import FAR, own_samples, split, undo_idle_splits
from semis_jax.maths.runtime.arrays import Array, namespace, precise
from semis_jax.maths.runtime.control import (
    at_capacity,
    build_stack,
    loop,
    repeat,
    scan,
    weighty,
    when,
)
from semis_jax.maths.runtime.trees import choose, pick, put, stack

# Enough to double one component up to any capacity, with some to spare for cuts that fail.
MOST_GENERATIONS = 9
# Sweeps of EM for new halves, which start close, and for clusters that only have new samples.
SPLIT_SWEEPS, REFIT_SWEEPS = 4, 3
# A generation of splits must gain this many nats a held-out point.
LEAST_GAIN = 0.02
# Growth ends after this many generations without a gain. The first cuts through a crowd of modes
# gain little, so a proposal that is far too wide gets more.
PATIENCE, PATIENCE_WHEN_FAR = 2, 4
# It also ends once ln(posterior / proposal) varies less than this over the held-out points.
CLOSE_ENOUGH = 0.2
# A fit that is this many nats a point worse than the old mixture has gone astray, and is dropped.
SETBACK = 0.3
# This share of the weight is spread evenly, so that light components are drawn from too.
DEFENSIVE = 0.08
# Splits may fill this share of the places. The rest are kept for peaks that a search may find.
SPLIT_SHARE = 0.75
# A family for the whole is tried if ln(posterior / proposal) still varies by more than this, beyond
# what the noise of a covariance explains. It must gain this many nats a point.
POOR_FIT, LEAST_GAIN_OF_WHOLE = 0.7, 0.1


_Judged: TypeAlias = tuple[Mixture, Judgement]


class _Growth(NamedTuple):
    clusters: Clusters
    best: Mixture
    judgement: Judgement  # of it, at the held-out points
    generation: Array
    failures: Array
    done: Array


def fit_mixture(old: Mixture, whole: Frame, pool: Pool, is_thorough: Array = True) -> Mixture:
    """Try one component, from the frame `whole`; refit `old`; then split while that gains.

    If the best of those is still poor, try the families that are for the posterior as a whole.
    Either part is slow, so a fit that isn't thorough makes only the one that `old` came from.
    """
    xp, room = namespace(whole.centre), int(SPLIT_SHARE * old.capacity)
    pool = Pool(*(precise(weighty(samples.weights, samples)) for samples in pool))
    inherited = precise(old.clusters)._replace(size=old.size)

    def generation(growth: _Growth) -> _Growth:
        inherits = (growth.generation == 1) & (old.size > 1)
        splits = (growth.generation > 0) & ~inherits
        clusters = choose(inherits, inherited, growth.clusters)
        clusters = when(splits, lambda parents: _grow(parents, pool, room), clusters)
        stalled = splits & (clusters.size <= growth.clusters.size)
        sweeps = xp.where(splits, 1, REFIT_SWEEPS)

        def judge(growth: _Growth) -> _Growth:
            settled = _converge(clusters, pool.training, sweeps)
            return _judge(growth, settled, pool, xp.where(inherits, 0.0, LEAST_GAIN), old.size > 1)

        return when(~stalled, judge, growth._replace(done=stalled))

    zero, worst = xp.zeros((), int), xp.asarray(math.inf)
    frames, log_weights = put(inherited[:2], zero, (whole, 0.0))
    one = Clusters(frames, log_weights, zero + 1)
    wholes = [family for family in families(len(whole.centre)) if family in FOR_THE_WHOLE]
    is_whole = is_of_the_whole(old)
    is_skipped = is_whole & (old.size == 1) & xp.logical_not(is_thorough)
    start = _Growth(one, old, Judgement(-worst, worst, worst), zero, zero, is_skipped)
    end = loop(lambda now: ~now.done & (now.generation < MOST_GENERATIONS), generation, start)
    best = end.best, end.judgement
    # A thorough fit starts afresh, since a family may be caught in a poor optimum.
    earlier = choose(xp.asarray(is_thorough), plain_component(whole), pick(old.components, 0))
    for family in wholes:
        challenge = partial(_challenge, family, earlier, whole, pool)
        best = when(is_whole | is_thorough, challenge, best)
    # Points of less weight were sought where `old` is at its worst, so they don't judge it.
    typical = pool._replace(
        held_out=pool.held_out._replace(weights=xp.floor(pool.held_out.weights))
    )
    merits = scan(
        lambda _, each: (None, _judged(each, typical).merit), None, stack([old, best[0]])
    )[1]
    return choose(merits[0] > merits[1] + SETBACK, old, best[0])


def is_of_the_whole(mixture: Mixture) -> Array:
    """Its first component is of a family for the whole posterior. Leading axes are kept."""
    names = {family.__name__ for family in FOR_THE_WHOLE}
    chosen = (each[..., 0] for name, each in mixture.components.chosen.items() if name in names)
    return sum(chosen, 0 * mixture.size) > 0


def _challenge(
    family: type[Family], old: Component, whole: Frame, pool: Pool, best: _Judged
) -> _Judged:
    """One component of this family, if the best so far is poor and it does clearly better."""
    xp, dimension, points = namespace(whole.centre), len(whole.centre), pool.training.weights.sum()

    def attempt(best: _Judged) -> _Judged:
        alone = stack([(refitted(family, old, whole, pool), xp.zeros(()))])
        mixture = Mixture(*at_capacity(alone, best[0].capacity), xp.ones((), int))
        new = _judged(mixture, pool)
        return choose(new.merit > best[1].merit + LEAST_GAIN_OF_WHOLE, (mixture, new), best)

    is_poor = best[1].variance > POOR_FIT + dimension**2 / points
    return when(is_poor & (points > family.least_points(dimension)), attempt, best)


def _grow(parents: Clusters, pool: Pool, room: int) -> Clusters:
    def tried(trial: Clusters) -> Clusters:
        return undo_idle_splits(parents, _converge(trial, pool.training, SPLIT_SWEEPS), pool, room)

    trial = split(parents, assign(parents, pool.training.positions), pool.training, room)
    return when(trial.size > parents.size, tried, trial)


def _converge(clusters: Clusters, samples: Samples, sweeps: Array) -> Clusters:
    def sweep(_: Array, clusters: Clusters) -> Clusters:
        return maximise(clusters, assign(clusters, samples.positions), samples)

    return repeat(sweeps, sweep, clusters)


def _judge(
    growth: _Growth, clusters: Clusters, pool: Pool, least_gain: Array, has_heirs: Array
) -> _Growth:
    """Make a mixture of the clusters, keep it if it is the best, and say whether to go on."""
    xp = namespace(growth.failures)
    mixture = _mixture_of(clusters, pool, growth.best.capacity)
    new = _judged(mixture, pool)
    gained = new.merit > growth.judgement.merit + least_gain
    best = choose(gained, (mixture, new), (growth.best, growth.judgement))

    close = new.variance < CLOSE_ENOUGH
    close &= (growth.generation > 0) | ~has_heirs  # the old mixture still gets its turn
    failures = xp.where(gained, 0, growth.failures + 1)
    patience = xp.where(new.misfit > FAR, PATIENCE_WHEN_FAR, PATIENCE)
    done = close | (failures >= patience)
    return _Growth(clusters, *best, growth.generation + 1, failures, done)


def _judged(mixture: Mixture, pool: Pool) -> Judgement:
    return pool.held_out.judge(log_density(mixture, pool.held_out.positions))


def _mixture_of(clusters: Clusters, pool: Pool, capacity: int) -> Mixture:
    xp = namespace(clusters.log_weights)
    memberships = [assign(clusters, samples.positions) for samples in pool]

    def component(index: Array) -> Component:
        shares = (membership.shares[index] for membership in memberships)
        return fit_component(pick(clusters.frames, index), Pool(*map(own_samples, pool, shares)))

    weights = xp.exp(normalise(clusters.used_log_weights))
    log_weights = xp.log((1 - DEFENSIVE) * weights + DEFENSIVE / clusters.size)
    components = build_stack(component, clusters.size, capacity)
    return Mixture(*at_capacity((components, log_weights), capacity), clusters.size)
