"""A whole run as one traceable function, with the evidence's gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.driver import memory, programs, slips
from semis_jax.driver.assembly import failed
from semis_jax.driver.job import check_model_and_method
from semis_jax.driver.keys import key_words
from semis_jax.methods.contract import DONE, Method, Outcome, Step
from semis_jax.methods.flags import HARMLESS, Flag
from semis_jax.methods.semis import SeMIS
from semis_jax.modelling.base import is_concrete
from semis_jax.modelling.model import Model
from semis_jax.modelling.staging import stage

# These cast doubt on an estimate. The other harmful flags mean that there is none.
_DOUBTS = Flag.STUCK | Flag.HEAVY_TAIL | Flag.DISAGREEMENT | Flag.MISSED_PEAK

# Points of lower log weight add nothing to a gradient, unless theirs overflows.
_NEGLIGIBLE = -40.0


# A program with compiler options can't be called under `jit`, so none here has any.
_start = jax.jit(programs.start.function, static_argnums=(0, 1))


def log_evidence(
    key: Any, model: Model, method: Method = SeMIS(), *, strict: bool = False
) -> Array:
    """ln Z as a scalar that works under `jit`, `vmap` and `grad`.

    The gradient, with respect to the model's `args` and the parameters of its priors, is the
    posterior mean of the log likelihood's gradient at fixed standard normals (Fisher's identity).

    The value and its gradient are NaN if the run fails: the likelihood was invalid or noisy,
    the posterior wasn't reached, or precision ran out. `run` with the same key gives the cause.
    Only `run` and `run_many` check float32's rounding against float64.

    Args:
        key: a JAX key of either style, or an integer seed.
        model: the likelihood, prior and data, which may be built from traced values.
        method: the method and its settings.
        strict: give NaN for every run that `run` would mark unreliable, also where only
            a diagnostic doubts the estimate.
    """
    check_model_and_method(model, method)
    memory.require_room_for_run(method, model.dimension)
    source, model = model, stage(model)
    is_known = is_concrete(model, jnp.zeros(()) + 0)  # the sum is a tracer under jit
    if is_known:
        slips.refuse_slip(source, model)
    model.clear_pending()
    state = _start(method, model.dimension, key_words(key))
    tolerated = HARMLESS if strict else HARMLESS | _DOUBTS
    value = _estimate(method.steps, method.finish, model, state, int(tolerated), not is_known)
    if model.on_host and is_concrete(value):
        jax.block_until_ready(value)
        model.raise_pending()
    return value


@partial(jax.jit, static_argnums=(0, 1, 5))
def _estimate(
    steps: tuple[Step, ...],
    finish: Callable[[Any], Outcome],
    model: Model,
    state: Any,
    tolerated: Array,
    check_indices: bool,
) -> Array:
    state = _run_to_end(steps, jax.lax.stop_gradient(model), state)
    # Stopped again, for a likelihood that closes over a value that is being differentiated.
    outcome = programs.conclude.function(finish, jax.lax.stop_gradient(state))
    status = outcome.status
    is_sound = ~failed(status) & (status.flags & ~tolerated == 0)
    if check_indices:
        is_sound &= ~slips.surely_slips(model)
    spoiler = jnp.where(is_sound & jnp.isfinite(status.log_evidence), 0.0, jnp.nan)
    # Through `inputs` a failure reaches every gradient, also one that the samples leave at zero.
    inputs = sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(model) if _is_inexact(leaf))
    surrogate = _reweighted(model, outcome) * (1 + spoiler) + inputs * spoiler
    return status.log_evidence + spoiler + _tangent_of(surrogate)


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _run_to_end(steps: tuple[Step, ...], model: Model, state: Any) -> Any:
    # A loop for each step, since under vmap a switch would run every step on every turn.
    def sweep(state: Any) -> Any:
        for phase, step in enumerate(steps):
            state = jax.lax.while_loop(
                lambda state, phase=phase: state.status.phase == phase,  # type: ignore[misc]
                partial(programs.take_step, step, None, model),
                state,
            )
        return state

    return jax.lax.while_loop(lambda state: state.status.phase != DONE, sweep, state)


def _reweighted(model: Model, outcome: Outcome) -> Array:
    """ln Z by importance sampling from the fixed posterior, less its value here.

    As a function of the model it has the derivatives of ln Z, of every order.
    """
    matters = outcome.log_weights > _NEGLIGIBLE
    heaviest = outcome.positions[jnp.argmax(outcome.log_weights)]
    positions = jnp.where(matters[:, None], outcome.positions, heaviest)
    values = programs.map_in_chunks(jax.checkpoint(model.log_likelihood_at), positions)
    change = values - jax.lax.stop_gradient(values)
    return jax.nn.logsumexp(jnp.where(matters, outcome.log_weights, -jnp.inf) + change)


@jax.custom_jvp
def _tangent_of(value: Array) -> Array:
    """Zero with the derivatives of `value`, which is computed only if one is asked for."""
    return jnp.zeros_like(value)


_tangent_of.defjvp(lambda values, tangents: (_tangent_of(values[0]), tangents[0]))
