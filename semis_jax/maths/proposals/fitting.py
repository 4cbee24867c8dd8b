"""Fit a mixture that finds its own number of components, judged on held-out points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.proposals.clustering import Clusters, Membership, assign, maximise, split
from semis_jax.maths.proposals.enrichment import enrich
from semis_jax.maths.proposals.mixture import Mixture
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.trees import choose, pick, put
from semis_jax.maths.weights import normalise

MOST_GENERATIONS = 9
SWEEPS = 5
# Growth ends once ln(posterior / proposal) varies less than this over the held-out points.
CLOSE_ENOUGH = 0.2
# Where its mean is above this, the proposal is far too wide.
FAR = 1.5
# This share of the weight is spread evenly, so that light components are drawn from too.
DEFENSIVE = 0.08


class Pool(NamedTuple):
    """Posterior samples. The last quarter is held out."""

    positions: Array
    scores: Array
    log_targets: Array  # ln(prior × L / Z), for the best Z so far
    weights: Array  # 1 for a sample and 0 for an empty place


class _Growth(NamedTuple):
    clusters: Clusters
    membership: Membership
    best: Mixture
    merit: Array
    generation: Array
    failures: Array
    done: Array


def fit_mixture(old: Mixture, whole: Student, pool: Pool) -> Mixture:
    """Try one component, from the frame `whole`; refit `old`; then split while that gains."""
    training = 3 * len(pool.weights) // 4
    seen = pool.weights * (jnp.arange(len(pool.weights)) < training)
    unseen = pool.weights[training:] / pool.weights[training:].sum()
    # The rest of the places are kept for peaks that a search may find.
    room = 3 * len(old.components.bent) // 4
    inherited = Clusters(old.components.student, old.size)

    def generation(growth: _Growth) -> _Growth:
        inherits = (growth.generation == 1) & (old.size > 1)
        splits = (growth.generation > 0) & ~inherits
        trial = jax.lax.cond(
            splits,
            lambda: split(growth.clusters, growth.membership, pool.positions, seen, room),
            lambda: choose(inherits, inherited, growth.clusters),
        )
        # If nothing was split, emptying the trial makes the rest of this turn free.
        idle = splits & (trial.size == growth.clusters.size)
        trial = trial._replace(size=jnp.where(idle, 0, trial.size))
        clusters, membership = _converge(trial, splits, growth, pool, seen)
        mixture, log_density = _finish(growth.best, clusters, membership, pool, training)
        merit = jnp.nan_to_num(unseen @ log_density, nan=-jnp.inf)
        gained = ~idle & (merit > growth.merit + jnp.where(inherits, 0.0, 0.02))
        mismatch = jnp.where(unseen > 0, pool.log_targets[training:] - log_density, 0.0)
        close = unseen @ (mismatch - unseen @ mismatch) ** 2 < CLOSE_ENOUGH
        close &= (growth.generation > 0) | (old.size == 1)
        failures = jnp.where(gained, 0, growth.failures + 1)
        # The first cuts through a crowd of modes gain little, so a poor fit gets more tries.
        patience = jnp.where(unseen @ mismatch > FAR, 4, 2)
        done = close | (failures >= patience) | (splits & (clusters.size <= growth.clusters.size))
        best, merit = choose(gained, (mixture, merit), (growth.best, growth.merit))
        return _Growth(clusters, membership, best, merit, growth.generation + 1, failures, done)

    zero, nothing = jnp.zeros((), jnp.int32), jnp.full((), -jnp.inf, float)
    single = Clusters(put(inherited.students, zero, whole), zero + 1)
    table = jnp.zeros((len(old.components.bent), len(seen)))
    growth = _Growth(single, Membership(table, table, table[0]), old, nothing, zero, zero, zero > 0)
    return jax.lax.while_loop(
        lambda growth: ~growth.done & (growth.generation < MOST_GENERATIONS), generation, growth
    ).best


def _converge(
    trial: Clusters, splits: Array, growth: _Growth, pool: Pool, seen: Array
) -> tuple[Clusters, Membership]:
    """Run EM on the split clusters, undo the splits that didn't pay, and run it again."""

    def sweep(index: Array, carry: tuple[Clusters, Membership]) -> tuple[Clusters, Membership]:
        clusters, membership = carry
        actions = [
            lambda: clusters,
            lambda: maximise(clusters, membership, pool.positions, seen),
            lambda: _undo_idle_splits(clusters, membership, growth, pool, seen),
        ]
        clusters = jax.lax.switch(jnp.where(index == SWEEPS, 2, jnp.minimum(index, 1)), actions)
        return clusters, assign(clusters, pool.positions)

    sweeps = jnp.where(splits, SWEEPS + 2, 4) * (trial.size > 0)
    return jax.lax.fori_loop(0, sweeps, sweep, (trial, growth.membership))


def _undo_idle_splits(
    trial: Clusters, membership: Membership, growth: _Growth, pool: Pool, seen: Array
) -> Clusters:
    """Keep a parent's children if its held-out points gained by more than their noise.

    Where the parent is far too wide, it is enough that its own points gained more than the new
    parameters alone would give them.
    """
    old, places = growth.clusters, jnp.arange(len(membership.log_terms))
    shares = jnp.exp(growth.membership.log_terms - growth.membership.log_density)
    unseen, gains = pool.weights - seen, membership.log_density - growth.membership.log_density
    noise = jnp.sqrt(shares**2 @ (unseen * gains**2))
    excess = pool.log_targets - growth.membership.log_density
    held_out, own, too_wide = (
        shares @ jnp.stack([unseen * (gains - 0.01), seen * gains, seen * (excess - FAR)], axis=1)
    ).T
    paid = (held_out > noise / 2) | ((too_wide > 0) & (own > pool.positions.shape[1] ** 2))
    children = jnp.exp(membership.log_terms - membership.log_density)
    parents = jnp.argmax(jnp.nan_to_num(children @ (shares + 1e-9).T), axis=1)
    keep = jnp.concatenate([paid[parents] & (places < trial.size), ~paid & (places < old.size)])
    order = jnp.nonzero(keep, size=len(places))[0]
    students = jax.tree.map(
        lambda *pair: jnp.concatenate(pair)[order], trial.students, old.students
    )
    return Clusters(students, jnp.minimum(keep.sum(dtype=jnp.int32), len(places)))


def _finish(
    store: Mixture, clusters: Clusters, membership: Membership, pool: Pool, training: int
) -> tuple[Mixture, Array]:
    """The enriched mixture, and its log density at the held-out points."""
    used = jnp.arange(len(store.components.bent)) < clusters.size
    weights = jnp.exp(normalise(jnp.where(used, clusters.students.log_weight, -jnp.inf)))
    log_weights = jnp.log((1 - DEFENSIVE) * weights + DEFENSIVE / clusters.size)

    def add(index: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        student = pick(clusters.students, index)._replace(log_weight=log_weights[index])
        shares = pool.weights * membership.shares(index)
        component, log_density = enrich(student, pool.positions, pool.scores, shares, training)
        mixture = Mixture(put(carry[0].components, index, component), clusters.size)
        return mixture, jnp.logaddexp(carry[1], student.log_weight + log_density)

    nothing = jnp.full_like(pool.weights[training:], -jnp.inf)
    return jax.lax.fori_loop(0, clusters.size, add, (store, nothing))
