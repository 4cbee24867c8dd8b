"""A NumPyro distribution's log density, which is -inf off its support.

NumPyro sees to that only while its validation is on, and a distribution that has passed through
`scan`, `cond` or any other pytree has it off. Its validation also rejects a density's value on a
bound, and a simplex that was rounded. So it is left out, and the support is checked here.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.modelling.extras import require

dist = require("numpyro.distributions", "numpyro")
constraints = dist.constraints

# By how much a sum or a diagonal may miss 1: enough for data written to three decimals.
_ROUNDING = 2e-3
# Families go by name, since NumPyro's versions differ in which they have.
CENSORED = {f"{side}CensoredDistribution" for side in ("Left", "Right", "Interval")}
GATED = {"HurdleProbs", "ZeroInflatedProbs"}
# These state the support of one of their parts, but may have mass outside it.
_LEFT_TO_PARTS = CENSORED | GATED | {"MixtureGeneral", "MixtureSameFamily"}
_LEFT_TO_PARTS |= {"ExpandedDistribution", "Independent", "MaskedDistribution", "Unit"}


def is_among(distribution: Any, families: set[str]) -> bool:
    return any(cls.__name__ in families for cls in type(distribution).__mro__)


def is_numpyros(distribution: Any) -> bool:
    """Whether its density is one that NumPyro wrote."""
    return type(distribution).log_prob.__module__.startswith("numpyro.distributions")


def is_distribution(value: Any) -> bool:
    return isinstance(value, dist.Distribution)


def log_density(distribution: Any, value: Any) -> Array:
    """`distribution.log_prob(value)`, the same whether validation is on or off."""
    return _checked(distribution).log_prob(value)


def _checked(given: Any) -> Any:
    """A copy that checks its own support, as do the distributions that it is made of."""
    if type(given) in (list, tuple):
        return type(given)(map(_checked, given))
    if not is_distribution(given):
        return given
    twin = object.__new__(type(given))  # copy.copy never ends on a wrapper with __getattr__
    vars(twin).update({name: _checked(part) for name, part in vars(given).items()})
    twin._validate_args = False
    if type(given).log_prob is dist.TransformedDistribution.log_prob:
        twin.log_prob = _within_ranges(twin.log_prob, given.transforms)
    if not is_among(given, _LEFT_TO_PARTS) and _states_support(given):
        twin.log_prob = _confined(twin.log_prob, given)
    return twin


def _states_support(given: Any) -> bool:
    try:
        support = given.support
    except NotImplementedError:
        return False
    is_blank = support is None or type(support) is constraints.Constraint
    return not (is_blank or constraints.is_dependent(support))


def _within_ranges(log_prob: Callable[..., Array], transforms: list[Any]) -> Callable[..., Array]:
    """A chain of transforms states the last one's range, and gives NaN outside an earlier one's."""

    def confined(value: Any, *others: Any) -> Array:
        density, image = log_prob(value, *others), value
        for later, earlier in itertools.pairwise(reversed(transforms)):
            image = later.inv(image)
            if not earlier.codomain.event_dim:
                outside = ~earlier.codomain(image) & ~jnp.isnan(image)
                outside = jnp.any(outside, tuple(range(jnp.ndim(density), jnp.ndim(outside))))
                density = jnp.where(outside & ~jnp.isfinite(density), -jnp.inf, density)
        return density

    return confined


def _confined(log_prob: Callable[..., Array], given: Any) -> Callable[..., Array]:
    support = given.support
    # validate_args=False on the site itself is how users ask for a fractional count.
    whole = vars(given).get("_validate_args") is not False

    def confined(value: Any, *others: Any) -> Array:
        density = log_prob(value, *others)
        held = jax.lax.stop_gradient(jnp.asarray(value))
        strictly, nearly = support(held), _nearly_within(support, held, whole)
        if not is_numpyros(given):  # the user's own density may take NaN for a missing value
            nearly |= jnp.any(jnp.isnan(held), tuple(range(jnp.ndim(nearly), held.ndim)))
        if jnp.ndim(strictly) > jnp.ndim(density):  # a support stated for each element of an event
            event = tuple(range(jnp.ndim(density), jnp.ndim(strictly)))
            strictly, nearly = jnp.all(strictly, event), jnp.all(nearly, event)
        # On an open bound the formula holds if it is finite: an exponential's at 0, not a gamma's.
        return jnp.where(strictly | (nearly & jnp.isfinite(density)), density, -jnp.inf)

    return confined


def _nearly_within(support: Any, value: Array, whole: bool) -> Array:
    """Whether the value is in the support's closure, but for rounding."""

    def near(found: Array, wanted: Any, axes: Any = -1) -> Array:
        return jnp.all(jnp.abs(found - wanted) <= _ROUNDING, axes)

    if isinstance(support, constraints.independent):
        each = _nearly_within(support.base_constraint, value, whole)
        return jnp.all(each, tuple(range(-support.reinterpreted_batch_ndims, 0)))
    if support is constraints.simplex:
        return jnp.all(value >= 0, -1) & near(value.sum(-1, keepdims=True), 1)
    if support is constraints.sphere:
        return near(jnp.linalg.norm(value, axis=-1, keepdims=True), 1)
    if support is constraints.corr_cholesky:
        return constraints.lower_cholesky(value) & near(jnp.linalg.norm(value, axis=-1), 1)
    if support is constraints.corr_matrix or support is constraints.positive_definite:
        # A matrix that isn't positive definite has no finite density.
        diagonal = jnp.diagonal(value, axis1=-2, axis2=-1)
        scaled = value / jnp.sqrt(diagonal[..., None] * diagonal[..., None, :])
        symmetric = near(scaled, scaled.mT, (-2, -1))
        return symmetric & near(diagonal, 1) if support is constraints.corr_matrix else symmetric
    if isinstance(support, constraints.zero_sum):
        event = tuple(range(-support.event_dim, 0))
        size = jnp.abs(value).max(event, keepdims=True).clip(1)
        sums = [near(value.sum(axis, keepdims=True) / size, 0, event) for axis in event]
        return jnp.all(jnp.stack(sums), 0)
    if support.event_dim or (support.is_discrete and whole):
        return support(value)
    if support is constraints.boolean:
        support = constraints.unit_interval
    if not (hasattr(support, "lower_bound") or hasattr(support, "upper_bound")):
        return support(value)
    low, high = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    return (value >= low) & (value <= high)
