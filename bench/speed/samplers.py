"""Each sampler of the speed benchmark, from a target and an effort to a function of a seed.

A peer is imported only when it is built.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import semis_jax as sj
from bench.speed import compiled_peers, host_peers
from bench.speed.nuts_bridge import nuts_bridge
from bench.speed.targets import Estimate, Sampler, Target


def semis(model: sj.Model, seed: int, **settings) -> Estimate:
    result = sj.run(seed, model, sj.SeMIS(**settings), progress=False)
    figures = result.log_evidence, result.log_evidence_error, result.num_calls, result.reliable
    return Estimate(*figures)


def _ours(target: Target, **settings) -> Sampler:
    return partial(semis, target.model, **settings)


def _on_host(peer: Callable, target: Target, **effort) -> Sampler:
    """The likelihood is compiled for the CPU, since these ask for a point or a few at a time."""
    compiled, processor = jax.jit(jax.vmap(target.log_likelihood)), jax.devices("cpu")[0]

    def function(rows: np.ndarray) -> np.ndarray:
        # Padded to a power of two, or each new number of points would compile.
        padded = np.resize(rows, (1 << (len(rows) - 1).bit_length(), rows.shape[1]))
        with jax.default_device(processor):
            return np.array(compiled(padded))[: len(rows)]

    return partial(peer, function, target.model.dimension, target.box, **effort)


SAMPLERS: dict[str, Callable[..., Sampler]] = {
    "semis": _ours,
    "semis-budget": _ours,
    "nuts-bridge": nuts_bridge,
    "blackjax-nested": compiled_peers.blackjax_nested,
    "blackjax-tempered": compiled_peers.blackjax_tempered,
    "jaxns": compiled_peers.jaxns,
    "dynesty": partial(_on_host, host_peers.dynesty),
    "nautilus": partial(_on_host, host_peers.nautilus),
    "pocomc": partial(_on_host, host_peers.pocomc),
}
