"""Fit a mixture that finds its own number of components, judged on held-out points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.proposals.clustering import Clusters, Membership, assign, maximise, split
from semis_jax.maths.proposals.enrichment import enrich
from semis_jax.maths.proposals.mixture import Mixture, choose, pick, put
from semis_jax.maths.weights import normalise

MOST_GENERATIONS = 9
SWEEPS = 6
# Growth ends once ln(posterior / proposal) varies less than this over the held-out points.
CLOSE_ENOUGH = 0.2
# This share of the weight is spread evenly, so that light components are drawn from too.
DEFENSIVE = 0.08


class Pool(NamedTuple):
    """Posterior samples. The last quarter is held out."""

    positions: Array
    scores: Array
    log_targets: Array  # ln(prior × L), up to a constant
    weights: Array  # 1 for a sample and 0 for an empty place


class _Growth(NamedTuple):
    clusters: Clusters
    membership: Membership
    best: Mixture
    merit: Array
    generation: Array
    failures: Array
    done: Array


def fit_mixture(start: Mixture, pool: Pool) -> Mixture:
    """Refit `start`, then split components for as long as the held-out points gain by it."""
    training = 3 * len(pool.weights) // 4
    seen = pool.weights * (jnp.arange(len(pool.weights)) < training)
    unseen = pool.weights[training:] / pool.weights[training:].sum()
    # The rest of the places are kept for peaks that a search may find.
    room = 3 * len(start.components.bent) // 4

    def generation(growth: _Growth) -> _Growth:
        first, old = growth.generation == 0, growth.clusters
        trial = jax.lax.cond(
            first, lambda: old, lambda: split(old, growth.membership, pool.positions, seen, room)
        )
        clusters, membership = _converge(trial, growth, pool, seen)
        mixture, log_density = _finish(growth.best, clusters, membership, pool, training)
        merit = jnp.nan_to_num(unseen @ log_density, nan=-jnp.inf)
        gained = merit > growth.merit + 0.02
        mismatch = jnp.where(unseen > 0, pool.log_targets[training:] - log_density, 0.0)
        close = unseen @ (mismatch - unseen @ mismatch) ** 2 < CLOSE_ENOUGH
        failures = jnp.where(gained, 0, growth.failures + 1)
        done = close | (failures >= 2) | (~first & (clusters.count <= old.count))
        best, merit = choose(gained, (mixture, merit), (growth.best, growth.merit))
        return _Growth(clusters, membership, best, merit, growth.generation + 1, failures, done)

    clusters = Clusters(start.components.student, start.count)
    table = jnp.zeros((len(start.components.bent), len(seen)))
    zero, nothing = jnp.zeros((), jnp.int32), jnp.full((), -jnp.inf, float)
    growth = _Growth(
        clusters, Membership(table, table, table[0]), start, nothing, zero, zero, zero > 0
    )
    return jax.lax.while_loop(
        lambda growth: ~growth.done & (growth.generation < MOST_GENERATIONS), generation, growth
    ).best


def _converge(
    trial: Clusters, growth: _Growth, pool: Pool, seen: Array
) -> tuple[Clusters, Membership]:
    """Run EM on the split clusters, undo the splits that didn't pay, and run it twice more."""

    def sweep(index: Array, carry: tuple[Clusters, Membership]) -> tuple[Clusters, Membership]:
        clusters, membership = carry
        actions = [
            lambda: clusters,
            lambda: maximise(clusters, membership, pool.positions, seen),
            lambda: _undo_idle_splits(clusters, membership, growth, pool.weights - seen),
        ]
        clusters = jax.lax.switch(jnp.where(index == SWEEPS, 2, jnp.minimum(index, 1)), actions)
        return clusters, assign(clusters, pool.positions)

    sweeps = jnp.where(growth.generation > 0, SWEEPS + 3, 5)
    return jax.lax.fori_loop(0, sweeps, sweep, (trial, growth.membership))


def _undo_idle_splits(
    trial: Clusters, membership: Membership, growth: _Growth, unseen: Array
) -> Clusters:
    """Keep a parent's children only if its held-out points gained by more than their noise."""
    old, places = growth.clusters, jnp.arange(len(membership.log_terms))
    shares = jnp.exp(growth.membership.log_terms - growth.membership.log_density) * unseen
    gains = membership.log_density - growth.membership.log_density
    paid = shares @ gains > jnp.sqrt(shares**2 @ gains**2) + 0.01 * shares.sum(axis=1)
    children = jnp.exp(membership.log_terms - membership.log_density)
    parents = jnp.argmax(jnp.nan_to_num(children @ (shares + 1e-9).T), axis=1)
    keep = jnp.concatenate([paid[parents] & (places < trial.count), ~paid & (places < old.count)])
    order = jnp.nonzero(keep, size=len(places))[0]
    students = jax.tree.map(
        lambda *pair: jnp.concatenate(pair)[order], trial.students, old.students
    )
    return Clusters(students, jnp.minimum(keep.sum(dtype=jnp.int32), len(places)))


def _finish(
    store: Mixture, clusters: Clusters, membership: Membership, pool: Pool, training: int
) -> tuple[Mixture, Array]:
    """The enriched mixture, and its log density at the held-out points."""
    used = jnp.arange(len(store.components.bent)) < clusters.count
    weights = jnp.exp(normalise(jnp.where(used, clusters.students.log_weight, -jnp.inf)))
    log_weights = jnp.log((1 - DEFENSIVE) * weights + DEFENSIVE / clusters.count)

    def add(index: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        student = pick(clusters.students, index)._replace(log_weight=log_weights[index])
        shares = pool.weights * membership.shares(index)
        component, log_density = enrich(student, pool.positions, pool.scores, shares, training)
        mixture = Mixture(put(carry[0].components, index, component), clusters.count)
        return mixture, jnp.logaddexp(carry[1], student.log_weight + log_density)

    nothing = jnp.full_like(pool.weights[training:], -jnp.inf)
    return jax.lax.fori_loop(0, clusters.count, add, (store, nothing))
