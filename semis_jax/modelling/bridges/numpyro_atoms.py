"""Find the atoms of a NumPyro distribution: single values with a probability of their own.

A density leaves them out, so a prior that is sampled through its density would lose their mass.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from semis_jax.modelling.base import is_concrete, working
from semis_jax.modelling.bridges.numpyro_density import (
    CENSORED,
    GATED,
    is_among,
    is_distribution,
    is_numpyros,
    log_density,
)
from semis_jax.modelling.extras import require

dist = require("numpyro.distributions", "numpyro")

_NODES, _NODES_AT_ONCE = 2**15, 2**7
# Nodes lie at width × sinh(t) for |t| up to a reach. The first set is about the distribution's
# own centre, out to 1e13 of its scale. The second is about 0, where spikes are put, from 1e-12.
_CENTRED_REACH, _SPIKE_WIDTH, _SPIKE_REACH = 30.0, 1e-12, 60.0
# A jump in the density costs the rule up to half of this.
_TOLERANCE = 4e-3
_REMEDY = "Fit a model for each part, and add up their evidences, each times its probability."


def parts(distribution: Any) -> Iterator[Any]:
    """The distribution, and those from which it takes its values."""
    yield distribution
    if not is_numpyros(distribution):
        return  # what it does with the distributions that it holds is unknown
    chooser = getattr(distribution, "mixing_distribution", None)
    for held in vars(distribution).values():
        for part in held if isinstance(held, list | tuple) else [held]:
            if is_distribution(part) and part is not chooser:
                yield from parts(part)


def refuse_known_atoms(name: str, distribution: Any) -> None:
    for part in parts(distribution):
        family = type(part).__name__
        if is_among(part, CENSORED):
            raise ValueError(
                f"{name} is censored ({family}), which describes an observation and isn't a "
                "density. Sample the uncensored value, and clip it in numpyro.deterministic."
            )
        if is_among(part, GATED | {"Delta"}) or getattr(part.support, "is_discrete", False):
            raise ValueError(
                f"{name} has an atom ({family}): a single value with a probability of its own, "
                f"which a density can't describe. {_REMEDY}"
            )


def masses(distribution: Any, bijection: Any, centre: Array, scale: Array) -> Array:
    """Two quadratures of a univariate density, for each element of its batch."""

    def integral(middle: Any, width: Any, reach: float) -> Array:
        def term(t: Array) -> Array:
            free = jnp.broadcast_to(middle + width * jnp.sinh(t), distribution.batch_shape)
            value = bijection(free)
            log = log_density(distribution, value) + bijection.log_abs_det_jacobian(free, value)
            return jnp.where(jnp.isfinite(log), jnp.exp(log) * width * jnp.cosh(t), 0.0)

        nodes, step = np.linspace(-reach, reach, _NODES, retstep=True)
        blocks = working(nodes).reshape(-1, _NODES_AT_ONCE)
        return step * jax.lax.map(lambda block: jax.vmap(term)(block).sum(0), blocks).sum(0)

    both = integral(centre, scale, _CENTRED_REACH), integral(0.0, _SPIKE_WIDTH, _SPIKE_REACH)
    return jnp.stack(both).reshape(2, -1)


def refuse_missing_mass(measure: Callable[[], dict[str, Array]]) -> None:
    """The test for a family of the user's own. `measure` traces `masses`, by each one's name."""
    found = jax.jit(measure)()
    if not is_concrete(found):
        return
    for name, pair in found.items():
        first, second = np.asarray(pair)
        # Rules that disagree, or that both find nothing, have missed a narrow peak.
        is_sure = (np.abs(first - second) < _TOLERANCE * first) & (first > _TOLERANCE)
        if (wrong := first[is_sure & (np.abs(first - 1) > _TOLERANCE)]).size:
            raise ValueError(
                f"{name} has a density that integrates to {wrong[0]:.3g}, not to 1. Normalise "
                f"its log_prob and state its support. Or it has an atom, which a density can't "
                f"describe. {_REMEDY}"
            )
