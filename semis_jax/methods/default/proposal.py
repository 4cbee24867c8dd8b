"""Fit the proposal to the chains' latest states. No likelihood is called."""

from typing import NamedTuple

import jax
import numpy as np

from semis_jax.maths.frame import Frame, refit_frame
from semis_jax.maths.point import Point, log_prior, score
from semis_jax.maths.proposals.contract import Pool, Samples
from semis_jax.maths.proposals.fitting import fit_mixture
from semis_jax.maths.proposals.mixture import Mixture, log_density
from semis_jax.maths.runtime.arrays import Array, namespace, or_else
from semis_jax.maths.runtime.trees import choose, filled, join, pick
from semis_jax.methods.default.islands import by_island, merged

# One chain in this many is held out of a fit, to judge it.
HELD_OUT_EVERY = 4
# A ratio is cut to this many nats, so that its square is still a float32.
MOST_LOG_RATIO = 1e15


class Proposal(NamedTuple):
    mixture: Mixture
    frame: Frame  # of the posterior as a whole
    log_top: Array  # the ln L that ratios are taken from, which keeps them near zero

    def log_ratios(self, positions: Array, log_likelihoods: Array) -> Array:
        """ln(prior × L / top) less the proposal's log density: the importance weights."""
        xp = namespace(positions)
        prior_ratios = log_prior(positions) - log_density(self.mixture, positions)
        ratios = (log_likelihoods - self.log_top) + prior_ratios
        return xp.minimum(or_else(ratios, -xp.inf), MOST_LOG_RATIO)


def fit(old: Proposal, pool: Pool, use_gradient: Array) -> Proposal:
    everything = join(pool)
    positions, scores = everything.positions, everything.scores
    frame = refit_frame(old.frame, positions, scores, everything.shares, use_gradient)
    return old._replace(mixture=fit_mixture(old.mixture, frame, pool), frame=frame)


def pool_of(
    latest: Point, earlier: Point, from_ladder: Array, log_evidence: Array, use_gradient: Array
) -> Pool:
    """The last two rounds' states, or the ladder's last level, parted into whole chains.

    In the ladder, chains of one island may be near copies, so a whole island is held out.
    """
    xp = namespace(latest.position)

    def samples(points: Point) -> Samples:
        scores = xp.where(use_gradient, score(1.0, points), np.nan)
        log_targets = (points.log_likelihood - log_evidence) + log_prior(points.position)
        return Samples(points.position, scores, log_targets, xp.ones_like(log_targets))

    both = join([earlier, latest])
    is_held = np.arange(both.position.shape[1]) % HELD_OUT_EVERY == HELD_OUT_EVERY - 1
    rounds = Pool(*(samples(merged(pick(both, np.s_[:, part]))) for part in (~is_held, is_held)))
    first, second = (samples(pick(by_island(latest), island)) for island in range(2))
    # Shapes are fixed under `jit`, so the rest of the places repeat a point, with no weight.
    size = len(rounds.training.weights)
    repeated = jax.tree.map(lambda leaf: leaf[np.arange(size) % len(leaf)], first)
    ladder = Pool(repeated._replace(weights=filled(first.weights, size)), second)
    return choose(from_ladder, ladder, rounds)
