"""Fit a mixture that finds its own number of components, judged on held-out points."""

import math
from typing import NamedTuple

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import Frame
from semis_jax.maths.proposals.clustering import Clusters, assign, maximise
from semis_jax.maths.proposals.contract import Pool, Samples
from semis_jax.maths.proposals.families import Component, fit_component
from semis_jax.maths.proposals.mixture import Mixture, log_density
from semis_jax.maths.proposals.splitting import FAR, own_samples, split, undo_idle_splits
from semis_jax.maths.runtime.arrays import Array, namespace, or_else, precise
from semis_jax.maths.runtime.control import at_capacity, build_stack, loop, repeat, weighty, when
from semis_jax.maths.runtime.trees import choose, pick, put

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
SETBACK = 0.2
# This share of the weight is spread evenly, so that light components are drawn from too.
DEFENSIVE = 0.08
# Splits may fill this share of the places. The rest are kept for peaks that a search may find.
SPLIT_SHARE = 0.75


class _Growth(NamedTuple):
    clusters: Clusters
    best: Mixture
    merit: Array  # its mean log density at the held-out points
    generation: Array
    failures: Array
    done: Array


def fit_mixture(old: Mixture, whole: Frame, pool: Pool) -> Mixture:
    """Try one component, from the frame `whole`; refit `old`; then split while that gains."""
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

    zero = xp.zeros((), int)
    frames, log_weights = put(inherited[:2], zero, (whole, 0.0))
    one = Clusters(frames, log_weights, zero + 1)
    start = _Growth(one, old, xp.asarray(-math.inf), zero, zero, zero > 0)
    end = loop(lambda now: ~now.done & (now.generation < MOST_GENERATIONS), generation, start)
    return choose(_merit(old, pool.held_out)[0] > end.merit + SETBACK, old, end.best)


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
    xp, weights = namespace(growth.merit), pool.held_out.shares
    mixture = _mixture_of(clusters, pool, growth.best.capacity)
    merit, densities = _merit(mixture, pool.held_out)
    gained = merit > growth.merit + least_gain
    best, merit = choose(gained, (mixture, merit), (growth.best, growth.merit))

    misfit = xp.where(weights > 0, pool.held_out.log_targets - densities, 0.0)
    close = weights @ (misfit - weights @ misfit) ** 2 < CLOSE_ENOUGH
    close &= (growth.generation > 0) | ~has_heirs  # the old mixture still gets its turn
    failures = xp.where(gained, 0, growth.failures + 1)
    patience = xp.where(weights @ misfit > FAR, PATIENCE_WHEN_FAR, PATIENCE)
    done = close | (failures >= patience)
    return _Growth(clusters, best, merit, growth.generation + 1, failures, done)


def _merit(mixture: Mixture, held_out: Samples) -> tuple[Array, Array]:
    """The mean log density at the points, and that at each."""
    densities = log_density(mixture, held_out.positions)
    densities = namespace(densities).where(held_out.weights > 0, densities, 0.0)
    return or_else(held_out.shares @ densities, -math.inf), densities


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
