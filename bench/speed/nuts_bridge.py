"""BlackJAX's NUTS, followed by the bridge of Meng and Wong (1996) to a fitted normal."""

import math

import jax
import jax.numpy as jnp

from bench.speed.targets import Estimate, Sampler, Target
from semis_jax.maths.runtime.compilation import has_accelerator

CHAINS = 4
# Stan's warm-up, which a shorter chain cuts to its own length.
LONGEST_WARM_UP = 1000
# Each halves the distance to the answer, or does better.
BRIDGE_STEPS = 30


def bridge(at_draws: jax.Array, at_proposals: jax.Array) -> jax.Array:
    """ln Z from ln(joint / proposal) at as many posterior draws as proposals."""

    def step(_, log_z):
        above = jax.nn.logsumexp(jax.nn.log_sigmoid(at_proposals - log_z))
        # Halved, since with little overlap whole steps jump to and fro for ever.
        return log_z + (above - jax.nn.logsumexp(jax.nn.log_sigmoid(log_z - at_draws))) / 2

    return jax.lax.fori_loop(0, BRIDGE_STEPS, step, jnp.median(at_draws))


def nuts_bridge(target: Target, draws: int) -> Sampler:
    """The normal is fitted to each chain's first half, and bridged to the second."""
    import blackjax

    dimension, half = target.model.dimension, draws // 2

    def of_normals(position):
        prior = jax.scipy.stats.norm.logpdf(position).sum()
        return prior + target.model.log_likelihood_at(position)

    log_joint = target.log_joint or of_normals

    def chain(key):
        start, warm, rest = jax.random.split(key, 3)
        # A dense mass matrix needs more draws than it has rows.
        is_dense = draws >= 8 * dimension
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_joint, not is_dense)
        (state, tuned), record = warm_up.run(
            warm, jax.random.normal(start, (dimension,)), min(draws, LONGEST_WARM_UP)
        )

        def step(state, key):
            state, info = blackjax.nuts(log_joint, **tuned).step(key, state)
            return state, (state.position, state.logdensity, info.num_integration_steps)

        positions, values, leaps = jax.lax.scan(step, state, jax.random.split(rest, draws))[1]
        return positions, values, leaps.sum() + record.info.num_integration_steps.sum()

    @jax.jit
    def whole_run(key):
        keys = jax.random.split(key, CHAINS + 1)
        # On a CPU in turn, since chains in step would all wait for the longest path.
        together = CHAINS if has_accelerator() else None
        positions, values, leaps = jax.lax.map(chain, keys[1:], batch_size=together)
        first, second = (part.reshape(-1, dimension) for part in jnp.split(positions, 2, axis=1))
        mean, root = first.mean(axis=0), jnp.linalg.cholesky(jnp.atleast_2d(jnp.cov(first.T)))
        log_height = -jnp.log(jnp.diag(root)).sum() - dimension / 2 * math.log(2 * math.pi)

        def log_normal(whitened):
            return log_height - 0.5 * jnp.sum(whitened**2, axis=1)

        whitened = jax.scipy.linalg.solve_triangular(root, (second - mean).T, lower=True).T
        normals = jax.random.normal(keys[0], second.shape)
        at_proposals = jax.vmap(log_joint)(mean + normals @ root.T) - log_normal(normals)
        at_draws = values[:, half:].ravel() - log_normal(whitened)
        return bridge(at_draws, at_proposals), leaps.sum() + len(normals)

    def sample(seed: int) -> Estimate:
        log_evidence, calls = whole_run(jax.random.key(seed))
        return Estimate(float(log_evidence), None, int(calls))

    return sample
