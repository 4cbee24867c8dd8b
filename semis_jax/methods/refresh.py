"""Further MCMC on the posterior, which turns repeated draws into distinct ones."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from semis_jax.maths.estimators.walls import Wall
from semis_jax.maths.kernels.elliptical import slice_chains
from semis_jax.maths.runtime.compilation import program
from semis_jax.modelling.evaluation import empty_tally
from semis_jax.modelling.model import Model

# Chains are moved this many at a time, which bounds the likelihood's intermediates.
_CHUNK = 1024


@program("the further moves")
def refresh(
    key: Array, model: Model, positions: Array, log_likelihoods: Array, steps: ArrayLike
) -> Array:
    """Move equal-weight posterior draws by `steps` of slice sampling. They need no burn-in.

    A point where the likelihood is NaN or +inf is rejected, like one where it is zero.
    """
    # A cap above every likelihood makes the soft wall the likelihood itself.
    posterior = Wall(jnp.full((), jnp.inf, float), jnp.ones(()))
    tally = empty_tally(model.dimension)

    def move(chunk: tuple[Array, Array, Array]) -> Array:
        def step(index: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
            step_key = jax.random.fold_in(chunk[0], index)
            chains = slice_chains(step_key, model, posterior, *points, tally, length=1)
            return chains.positions[:, 0], chains.log_likelihoods[:, 0]

        return jax.lax.fori_loop(0, steps, step, chunk[1:])[0]

    count = positions.shape[0]
    chunks = -(-count // _CHUNK)
    filled = jnp.arange(count + -count % chunks).reshape(chunks, -1) % count
    keys = jax.random.split(key, chunks)
    moved = jax.lax.map(move, (keys, positions[filled], log_likelihoods[filled]))
    return moved.reshape(-1, model.dimension)[:count]
