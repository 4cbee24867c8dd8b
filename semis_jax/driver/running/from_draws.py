"""`bridge_sampling`: a result from draws that the user already has."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from semis_jax.driver import programs
from semis_jax.driver.auditing.audit import Audit
from semis_jax.driver.keys import key_words
from semis_jax.driver.results.record import BRIDGE_SAMPLING
from semis_jax.driver.results.result import Result
from semis_jax.driver.running.assembly import table_of
from semis_jax.driver.running.review import with_slip_in_posterior
from semis_jax.maths.point import log_prior
from semis_jax.maths.runtime.arrays import working_type
from semis_jax.maths.runtime.trees import filled, pick
from semis_jax.methods import settings
from semis_jax.methods.contract import Levels
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.probes import gradients_at
from semis_jax.methods.given_draws import bridge, checks, fitting
from semis_jax.modelling import Model, Normal
from semis_jax.modelling.evaluation import empty_tally
from semis_jax.modelling.joints.joint import Joint, check_points
from semis_jax.modelling.joints.plain import plain_joint
from semis_jax.modelling.staging import stage

NANS_AS_ZERO = (
    "The log joint density was NaN or +inf in {count} calls, which were taken as zero density. If "
    "a parameter has bounds, give them."
)


class _Settings(NamedTuple):
    target_error: float
    max_calls: int


def bridge_sampling(
    key: Any,
    log_joint: Any,
    draws: Any = None,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    args: Any = (),
    vectorized: bool = False,
    target_error: float = 0.01,
    max_calls: int = 200_000,
) -> Result:
    """The evidence from posterior draws that you already have, with an error and a verdict.

    `bridge_sampling(key, mcmc)` takes a fitted NumPyro `MCMC`, and `bridge_sampling(key, model,
    trace)` a PyMC model and its trace. It can't see a mode that the draws have missed.

    Args:
        key: A JAX key or an integer.
        log_joint: ln(prior × likelihood) with every constant, in JAX or NumPy, as a function
            `(params, *args)` of one point. It is a density in the parameters as they are drawn.
        draws: A pytree whose leaves start with the axes (chain, draw), in their order of drawing.
        bounds: (low, high) by a leaf's name, each None, a number or an array. A lone array is "x".
        args: Data for `log_joint`.
        vectorized: `log_joint` is NumPy code that takes many points, along a leading axis.
        target_error: Call `log_joint` at new points until the error of ln Z is at most this.
        max_calls: But at no more than this many, besides the draws.

    Returns:
        A result whose `samples` are the draws. It isn't reliable if the chains disagree, are too
        short, or aren't of this density.

    Raises:
        ValueError: The draws have the wrong shape, are out of bounds, or aren't all free.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> result = sj.bridge_sampling(0, lambda x: -(x**2) / 2, draws)
        >>> round(result.log_evidence, 1)  # ln √(2π)
        0.9
    """
    words = np.asarray(key_words(key))
    chosen = _Settings(
        settings.positive_number("target_error", target_error),
        settings.whole_number("max_calls", max_calls, 100),
    )
    joint = _joint_of(log_joint, draws, bounds, args, vectorized)
    check_points(joint)
    target = _Target(joint, vectorized)
    with np.errstate(all="ignore"):
        result = _result(words, target, joint, chosen)
    if target.model is None:
        return result
    result = with_slip_in_posterior(result, target.model, target.staged)
    if working_type() != np.float32:
        return result
    return Audit(target.model, None).judge(result, target.model, target.staged)


def _is_of(value: Any, library: str, name: str) -> bool:
    """If it is, its library has been imported."""
    return isinstance(value, getattr(sys.modules.get(library), name, ()))


def _joint_of(log_joint: Any, draws: Any, bounds: Any, args: Any, vectorized: bool) -> Joint:
    if _is_of(draws, "pymc", "Model") or (
        draws is None and _is_of(log_joint, "numpyro.infer", "MCMC")
    ):
        log_joint, draws = draws, log_joint
    is_pymcs, is_numpyros = (
        _is_of(log_joint, "pymc", "Model"),
        _is_of(draws, "numpyro.infer", "MCMC"),
    )
    if (is_pymcs or is_numpyros) and (bounds or len(jax.tree.leaves(args)) or vectorized):
        raise TypeError("A NumPyro or PyMC model needs no bounds, args or vectorized.")
    if is_pymcs:
        from semis_jax.modelling.joints.pymc_trace import pymc_joint

        return pymc_joint(log_joint, draws)
    if is_numpyros:
        from semis_jax.modelling.joints.numpyro_run import numpyro_joint

        return numpyro_joint(draws, log_joint)
    if not callable(log_joint) or draws is None:
        raise TypeError(
            "bridge_sampling needs a log joint density and draws, a fitted NumPyro MCMC, or a "
            "PyMC model and its trace."
        )
    return plain_joint(log_joint, draws, bounds, args, vectorized)


class _Target:
    """The joint density of standardised points. In JAX it is a model, and checked as one."""

    def __init__(self, joint: Joint, is_numpy: bool) -> None:
        centre, scale = joint.points.mean(axis=(0, 1)), joint.points.std(axis=(0, 1))
        self._joint, self._centre, self._scale, self.nans = joint, centre, scale, 0

        def over_normal(position: jax.Array) -> jax.Array:
            # A NumPy scalar would be compiled in, and other draws would compile again.
            log_density = joint.log_density(centre + scale * position) + jnp.log(scale).sum()
            return log_density - log_prior(position)

        self.model: Model | None = None
        if not is_numpy:
            try:
                model = Model(over_normal, Normal(shape=len(centre)))
                self.model, self.staged = model, stage(model)
            except Exception:  # if it is a real fault, NumPy's call raises it too
                if joint.on_host is None:
                    raise
        self.dtype = np.dtype(float) if self.model is None else working_type()
        self.positions = self.rounded((joint.points - centre) / scale)

    def rounded(self, positions: np.ndarray) -> np.ndarray:
        return positions.astype(self.dtype).astype(float)

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        batches = np.split(positions, range(bridge.BATCH, len(positions), bridge.BATCH))
        values = np.concatenate(list(map(self._of_batch, batches)))
        self.nans += int(np.count_nonzero(~(values < np.inf)))
        return np.where(values < np.inf, values, -np.inf)

    def _of_batch(self, positions: np.ndarray) -> np.ndarray:
        if self.model is None and self._joint.on_host:
            points = self._centre + self._scale * positions
            return self._joint.on_host(points) + np.log(self._scale).sum()
        rows = filled(positions.astype(self.dtype), bridge.BATCH)
        values = np.asarray(programs.log_likelihoods_at(self.staged, rows), float)
        return values[: len(positions)] + log_prior(positions)

    def scores(self, positions: np.ndarray) -> np.ndarray:
        if self.model is None or not self.staged.differentiable:
            return positions * np.nan
        rows, tally = merged(positions).astype(self.dtype), empty_tally(positions.shape[-1])
        points, _ = gradients_at(self.staged, None, rows, np.ones(len(rows), bool), tally)
        return np.reshape(points.gradient, positions.shape) - positions


def _result(words: np.ndarray, target: _Target, joint: Joint, chosen: _Settings) -> Result:
    positions, half = target.positions, joint.points.shape[1] // 2
    values = target.log_densities(merged(positions)).reshape(positions.shape[:2])
    if not np.isfinite(values[:, :half]).any():
        raise ValueError(
            "The log joint density is -inf or NaN at the draws. Check that it takes the "
            "parameters as they were drawn, and the same data."
        )
    scores = target.scores(positions[:, :half])
    proposal = fitting.fitted(positions[:, :half], values[:, :half], scores)
    chains = bridge.weighed(proposal, positions, values)

    def evaluate(drawn: np.ndarray) -> bridge.Points:
        drawn = target.rounded(drawn)
        return bridge.weighed(proposal, drawn, target.log_densities(drawn))

    held, random = pick(chains, np.s_[:, half:]), np.random.default_rng(words)
    history, drawn = bridge.bridged(random, evaluate, proposal, held, *chosen)
    warnings, ess = checks.verdict(chains, drawn, history[-1], joint.names)
    logs, errors, _, counts = np.array(history).T
    calls = counts.astype(int) + values.size + np.isfinite(scores).any() * values[:, :half].size
    ones = np.ones(len(history))
    return Result(
        log_evidence=float(logs[-1]),
        log_evidence_error=float(errors[-1]),
        log_evidence_sis=np.nan,
        ess=ess,
        weight_ess=float(values.size),
        num_calls=int(calls[-1]),
        num_padding_calls=0,
        num_nans=target.nans,
        num_rejections=0,
        reliable=not warnings,
        warnings=warnings + (NANS_AS_ZERO.format(count=target.nans),) * bool(target.nans),
        samples=merged(joint.samples),
        log_weights=np.full(values.size, -np.log(values.size), target.dtype),
        log_likelihoods=merged(values - log_prior(positions)).astype(target.dtype),
        positions=merged(positions).astype(target.dtype),
        levels=table_of(
            Levels(0 * ones, ones, logs, np.diff(calls, prepend=0), ones, logs, errors)
        ),
        method=BRIDGE_SAMPLING,
        settings=chosen._asdict(),
        keys=words[None],
    )
