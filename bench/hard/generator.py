"""Random hard posteriors whose evidence is known to 1e-4: `generated(seed)`.

The seeds take the six `KINDS` in turn. The dimension is log-uniform from 2 to 100, and the prior
is normal or uniform. A third of the problems have no gradient (JAX finds it to be zero), and
those have at most 30 dimensions.

**What is left out.** Only mass that leaves no trace, by this rule, which runs no sampler. A
component of a mixture, of a block's mixture or of a spike on its plateau is *traceable* if it is
the largest term of the likelihood at 1/1000 or more of the points of one of these distributions:

- the prior;
- a normal about the centre of a traceable component, with that component's shape scaled by a
  factor from 1/32 to 8, and no axis wider than the prior's deviation.

The second is applied until it adds no more. The factors go in steps of √2, and each share is
that of 4,000 points. A mixture or a block drops its untraceable components, which only adds to
the others' shares. A spike, or a mixture left with one mode, is drawn again with the same
dimension and form. A problem's `dropped` and `redrawn` count these. No other kind is screened.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import semis_jax as sj
from bench.hard import copies, curves, hierarchies, mixtures
from bench.hard.pieces import Draft, Prior, log_uniform_count

KINDS: dict[str, Callable[[np.random.Generator, int, Prior], Draft]] = {
    "mixture": mixtures.mixture,
    "spike": mixtures.spike,
    "curve": curves.curve,
    "copies": copies.copies,
    "hierarchy": hierarchies.hierarchy,
    "blocks": mixtures.blocks,
}
MOST_DIMENSIONS = 100
MOST_WITHOUT_GRADIENT = 30


class Problem(NamedTuple):
    name: str
    kind: str
    model: sj.Model
    log_evidence: float
    has_gradient: bool = True
    dropped: int = 0
    redrawn: int = 0


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def generated(seed: int, dimension: int | None = None) -> Problem:
    """The problem of this seed. With `dimension`, one of the same kind in that many."""
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    has_gradient, uniform = bool(rng.random() > 1 / 3), bool(rng.random() < 0.5)
    drawn = log_uniform_count(rng, 2, MOST_DIMENSIONS if has_gradient else MOST_WITHOUT_GRADIENT)
    dimension = drawn if dimension is None else dimension
    if dimension < 2:
        raise ValueError(f"A generated problem has at least 2 dimensions, not {dimension}.")
    draft = KINDS[kind](rng, dimension, Prior.of_deviation(uniform))
    name = f"{kind}-{draft.description}-{dimension}d-{'uniform' if uniform else 'normal'}"
    return finished(name + "-no-gradient" * (not has_gradient), kind, draft, has_gradient)


def finished(name: str, kind: str, draft: Draft, has_gradient: bool = True) -> Problem:
    likelihood = draft.log_likelihood
    likelihood = likelihood if has_gradient else partial(_without_gradient, likelihood)
    model = sj.Model(likelihood, draft.prior, draft.args)
    left_out = draft.dropped, draft.redrawn
    return Problem(name, kind, model, float(draft.log_evidence), has_gradient, *left_out)


def _without_gradient(log_likelihood: Callable, *arguments: Any) -> jax.Array:
    return jax.lax.stop_gradient(log_likelihood(*arguments))
