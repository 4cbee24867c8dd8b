"""Each sampler of the speed benchmark, as a function from a seed to an estimate.

The peers get the likelihood in the parameters' own space, except Hamiltonian moves, which need an
unbounded one. Each peer is imported only when it is built.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import semis_jax as sj
from semis_jax.applications import problems

LIVE_POINTS, REPLACED_AT_ONCE = 500, 50
PARTICLES, LEAPS, ACCEPTANCE = 1000, 10, 0.65


class Estimate(NamedTuple):
    log_evidence: float
    stated_error: float | None
    calls: int


class Target(NamedTuple):
    """A reference problem, taken apart for samplers that don't know `Model`."""

    model: sj.Model
    log_likelihood: Callable
    box: tuple[float, float] | None  # of a uniform prior; None for a standard normal one

    def log_prior(self, point: jax.Array) -> jax.Array:
        if self.box is None:
            return jax.scipy.stats.norm.logpdf(point).sum()
        return jax.scipy.stats.uniform.logpdf(point, self.box[0], self.box[1] - self.box[0]).sum()

    def from_cube(self, cube: np.ndarray) -> np.ndarray:
        return ndtri(cube) if self.box is None else self.box[0] + (self.box[1] - self.box[0]) * cube


Sampler = Callable[[int], Estimate]


def target(name: str) -> Target:
    model, family = problems.problem(name).model, name.partition("-")[0]
    function = getattr(problems, f"{family}_log_likelihood")
    low, high = (float(model.parameters(jnp.full(model.dimension, end))[0]) for end in (-50, 50))
    box = None if family == "gauss" else (low, high)
    return Target(model, lambda point: function(point, *model.args), box)


def semis(target: Target) -> Sampler:
    def sample(seed: int) -> Estimate:
        result = sj.run(seed, target.model, progress=False)
        return Estimate(result.log_evidence, result.log_evidence_error, result.num_calls)

    return sample


def blackjax_nested(target: Target) -> Sampler:
    import blackjax

    dimension = target.model.dimension
    slices = max(5, 2 * dimension)
    nested = blackjax.nss(target.log_prior, target.log_likelihood, slices, REPLACED_AT_ONCE)

    def unfinished(carry):
        sums = carry[1].integrator
        return sums.logZ_live - sums.logZ > -3

    def step(carry):
        key, state, calls = carry
        key, used = jax.random.split(key)
        state, info = nested.step(used, state)
        # Each slice also evaluates the two ends of its first bracket.
        moves = info.update_info
        return key, state, calls + jnp.sum(2 + moves.num_expansions + moves.num_shrink)

    @jax.jit
    def whole_run(key):
        key, used = jax.random.split(key)
        points = jax.vmap(target.model.parameters)(
            jax.random.normal(used, (LIVE_POINTS, dimension))
        )
        start = (key, nested.init(points), jnp.asarray(LIVE_POINTS, int))
        _, state, calls = jax.lax.while_loop(unfinished, step, start)
        return jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live), calls

    def sample(seed: int) -> Estimate:
        log_evidence, calls = whole_run(jax.random.key(seed))
        return Estimate(float(log_evidence), None, int(calls))

    return sample


def blackjax_tempered(target: Target) -> Sampler:
    import blackjax
    from blackjax.smc.tuning.from_particles import particles_stds

    dimension, moves = target.model.dimension, 10

    def step(carry):
        key, state, step_size, log_evidence, levels = carry
        key, used = jax.random.split(key)
        parameters = {
            "step_size": step_size,
            "inverse_mass_matrix": particles_stds(state.particles) ** 2,
        }
        tempered = blackjax.adaptive_tempered_smc(
            lambda position: -0.5 * jnp.sum(position**2),
            target.model.log_likelihood_at,
            lambda key, point, density, **tuned: blackjax.hmc.build_kernel()(
                key, point, density, num_integration_steps=LEAPS, **tuned
            ),
            blackjax.hmc.init,
            blackjax.smc.extend_params(parameters),
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=moves,
        )
        state, info = tempered.step(used, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - ACCEPTANCE))
        return key, state, step_size, log_evidence + info.log_likelihood_increment, levels + 1

    @jax.jit
    def whole_run(key):
        key, used = jax.random.split(key)
        state = blackjax.adaptive_tempered_smc.init(jax.random.normal(used, (PARTICLES, dimension)))
        start = (key, state, 0.5 * dimension**-0.25, 0.0, 0)
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, step, start)[3:]

    def sample(seed: int) -> Estimate:
        log_evidence, levels = whole_run(jax.random.key(seed))
        # A level also evaluates each particle to choose its step, to start it and to weigh it.
        return Estimate(float(log_evidence), None, int(levels) * PARTICLES * (moves * LEAPS + 3))

    return sample


def jaxns(target: Target) -> Sampler:
    from jaxns.core import NestedSampler
    from jaxns.model import Model
    from jaxns.priors import Prior
    from tensorflow_probability.substrates.jax import distributions

    ones = jnp.ones(target.model.dimension)

    def prior_model():
        if target.box is None:
            prior = distributions.Normal(0 * ones, ones)
        else:
            prior = distributions.Uniform(target.box[0] * ones, target.box[1] * ones)
        return target.log_likelihood(Prior(prior, name="x").realise())

    nested = NestedSampler(model=Model(prior_model=prior_model))

    def sample(seed: int) -> Estimate:
        result = nested.run(key=jax.random.PRNGKey(seed)).to_result()
        calls = int(result.total_num_likelihood_evaluations)
        return Estimate(float(result.log_Z_mean), float(result.log_Z_uncert), calls)

    return sample


def dynesty(target: Target) -> Sampler:
    from dynesty import NestedSampler

    function = _on_host(target.log_likelihood)

    def sample(seed: int) -> Estimate:
        nested = NestedSampler(
            lambda point: float(function(point)),
            target.from_cube,
            target.model.dimension,
            rstate=np.random.default_rng(seed),
        )
        nested.run_nested(print_progress=False)
        result = nested.results
        return Estimate(float(result.logz[-1]), float(result.logzerr[-1]), int(sum(result.ncall)))

    return sample


def nautilus(target: Target) -> Sampler:
    from nautilus import Sampler

    function = _on_host(jax.vmap(target.log_likelihood))

    def sample(seed: int) -> Estimate:
        nested = Sampler(
            target.from_cube, function, n_dim=target.model.dimension, vectorized=True, seed=seed
        )
        nested.run(discard_exploration=True)
        return Estimate(float(nested.log_z), 1 / math.sqrt(nested.n_eff), int(nested.n_like))

    return sample


def _on_host(function: Callable) -> Callable:
    """Compiled for the CPU, since these samplers ask for a point or a few at a time."""
    compiled, processor = jax.jit(function), jax.devices("cpu")[0]

    def call(points: np.ndarray) -> np.ndarray:
        with jax.default_device(processor):
            return np.asarray(compiled(points))

    return call


SAMPLERS = {
    "semis": semis,
    "blackjax-nested": blackjax_nested,
    "blackjax-tempered": blackjax_tempered,
    "jaxns": jaxns,
    "dynesty": dynesty,
    "nautilus": nautilus,
}
