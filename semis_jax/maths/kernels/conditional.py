"""Adaptive conditional sampling, the kernel of aBUS (Betz, Papaioannou, Beck and Straub, 2018)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from jax.sharding import Mesh
from jax.typing import ArrayLike

from semis_jax.maths.kernels.elliptical import Chains
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally, evaluate
from semis_jax.modelling.model import Model

FIRST_SPREAD = 0.6
ACCEPTANCE = 0.44


def conditional_chains(
    key: Array,
    model: Model,
    threshold: Array,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    spread: Array,
    *,
    length: int,
    max_calls: ArrayLike = 2**31 - 1,
    mesh: Mesh | None = None,
) -> tuple[Chains, Array]:
    """Chains on the prior and one more normal, held to Φ(normal) ≤ L / cap; and the new spread.

    The positions then follow the soft wall at `threshold`, which is ln cap.
    """
    count = positions.shape[0]
    affordable = jnp.asarray(max_calls - tally.calls >= count * length)
    # All the randomness is one flat block: each call of Threefry costs half a second to compile.
    noise = jax.random.normal(key, (count + length * count * (model.dimension + 1),))
    log_slack = jnp.minimum(log_likelihoods - threshold, 0.0) + log_ndtr(noise[:count])
    limits = jnp.finfo(log_slack.dtype)
    extras = ndtri(jnp.clip(jnp.exp(log_slack), limits.tiny, 1 - limits.eps))

    def attempt(proposal: Array) -> tuple[Array, Tally]:
        return evaluate(model, proposal[1:], empty_tally(model.dimension), affordable)

    def step(carry: Any, noise: Array) -> tuple[Any, Any]:
        points, values, spread, tally = carry
        proposals = jnp.sqrt(1 - spread**2) * points + spread * noise
        proposed, lanes = map_chains(attempt, mesh, proposals)
        accepted = proposed - threshold >= log_ndtr(proposals[:, 0])
        points = jnp.where(accepted[:, None], proposals, points)
        values = jnp.where(accepted, proposed, values)
        # A gain that doesn't fade keeps up with a level that is a tenth as wide as the last.
        rate = jnp.mean(accepted.astype(spread.dtype))
        spread = jnp.minimum(spread * jnp.exp(1.5 * (rate - ACCEPTANCE)), 1.0)
        return (points, values, spread, add_lanes(tally, lanes)), (points[:, 1:], values)

    noise = noise[count:].reshape(length, count, -1)
    points = jnp.concatenate([extras[:, None], positions], axis=1)
    last, (states, values) = jax.lax.scan(step, (points, log_likelihoods, spread, tally), noise)
    unclosed = jnp.zeros((), jnp.int32)
    return Chains(states.swapaxes(0, 1), values.T, unclosed, ~affordable, last[3]), last[2]
