"""The peers that are written in JAX, each as a function from a seed to an estimate."""

import jax
import jax.numpy as jnp

from bench.speed.targets import Estimate, Sampler, Target

REPLACED_SHARE = 0.1
LEAPS, ACCEPTANCE = 10, 0.65


def blackjax_nested(target: Target, live_points: int, slices_per_dimension: int) -> Sampler:
    import blackjax

    slices = max(5, slices_per_dimension * target.model.dimension)
    replaced = round(REPLACED_SHARE * live_points)
    nested = blackjax.nss(target.log_prior, target.log_likelihood, slices, replaced)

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
        points = target.prior_draws(used, live_points)
        start = (key, nested.init(points), jnp.asarray(live_points, int))
        _, state, calls = jax.lax.while_loop(unfinished, step, start)
        return jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live), calls

    def sample(seed: int) -> Estimate:
        log_evidence, calls = whole_run(jax.random.key(seed))
        return Estimate(float(log_evidence), None, int(calls))

    return sample


def blackjax_tempered(target: Target, particles: int) -> Sampler:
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
        state = blackjax.adaptive_tempered_smc.init(jax.random.normal(used, (particles, dimension)))
        start = (key, state, 0.5 * dimension**-0.25, 0.0, 0)
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, step, start)[3:]

    def sample(seed: int) -> Estimate:
        log_evidence, levels = whole_run(jax.random.key(seed))
        # A level also evaluates each particle to choose its step, to start it and to weigh it.
        return Estimate(float(log_evidence), None, int(levels) * particles * (moves * LEAPS + 3))

    return sample


def jaxns(target: Target, roots_per_dimension: int) -> Sampler:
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

    roots = roots_per_dimension * target.model.dimension
    nested = NestedSampler(model=Model(prior_model=prior_model), root_allocation_degree=roots)

    def sample(seed: int) -> Estimate:
        result = nested.run(key=jax.random.PRNGKey(seed)).to_result()
        calls = int(result.total_num_likelihood_evaluations)
        return Estimate(float(result.log_Z_mean), float(result.log_Z_uncert), calls)

    return sample
