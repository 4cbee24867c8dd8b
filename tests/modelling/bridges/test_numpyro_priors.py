"""NumPyro distributions as priors, judged by quadrature over the normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from semis_jax.modelling import Model
from semis_jax.modelling.priors.product import as_prior

dist = pytest.importorskip("numpyro.distributions")


@jax.jit
def mapped(prior, normals):
    return jax.vmap(lambda u: (prior.transform(u), prior.log_correction(u) + 0.0))(normals)


EXACT = {
    "normal": (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "lognormal": (dist.LogNormal(1.0, 2.0), stats.lognorm(2, scale=np.e)),
    "cauchy": (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "laplace": (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "logistic": (dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "gumbel": (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "levy": (dist.Levy(1.0, 2.0), stats.levy(1, 2)),
    "half-normal": (dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
    "half-cauchy": (dist.HalfCauchy(2.0), stats.halfcauchy(0, 2)),
    "exponential": (dist.Exponential(2.0), stats.expon(0, 0.5)),
    "weibull": (dist.Weibull(2.0, 3.0), stats.weibull_min(3, 0, 2)),
    "pareto": (dist.Pareto(2.0, 3.0), stats.pareto(3, 0, 2)),
    "uniform": (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    "cut below": (dist.TruncatedNormal(1.0, 2.0, low=0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "cut far out": (dist.TruncatedNormal(low=40.0, high=41.0), stats.truncnorm(40, 41)),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_maps_hold_in_both_tails(name):
    given, same = EXACT[name]
    normals = np.array([-8, -5, -1, 0, 0.3, 5, 8.0])
    prior = as_prior(name, given)
    values, corrections = mapped(prior, normals[:, None])
    tails = special.ndtr(-np.abs(normals))
    expected = np.where(normals < 0, same.ppf(tails), same.isf(tails))
    if name.startswith("cut"):  # scipy's isf is loose here, and its sf isn't
        assert same.sf(values[-1]) / tails[-1] == pytest.approx(1, rel=1e-5)
        expected[-1] = values[-1]
    np.testing.assert_allclose(values, expected, rtol=1e-7, atol=1e-14)
    assert prior.elementwise and not np.any(corrections)


GUESSED = {
    "gamma": (lambda: dist.Gamma(3.0, 180000.0), stats.gamma(3, scale=1 / 180000)),
    "vague gamma": (lambda: dist.Gamma(0.05, 0.05), stats.gamma(0.05, scale=20)),
    "sharp gamma": (lambda: dist.Gamma(500.0, 2.0), stats.gamma(500, scale=0.5)),
    "inverse gamma": (lambda: dist.InverseGamma(2.0, 3.0), stats.invgamma(2, scale=3)),
    "beta": (lambda: dist.Beta(0.5, 30.0), stats.beta(0.5, 30)),
    "student": (lambda: dist.StudentT(3.0, 100.0, 0.1), stats.t(3, 100, 0.1)),
    "wild student": (lambda: dist.StudentT(1.0, 0.0, 1.0), stats.t(1)),
    "cut cauchy": (lambda: dist.TruncatedCauchy(0.0, 1e3, low=0.0), stats.halfcauchy(0, 1e3)),
    "von mises": (lambda: dist.VonMises(0.0, 4.0), stats.vonmises(4)),
    "mixture": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([100.0, 103.0]), 1.0)
        ),
        stats.Mixture([stats.Normal(mu=100.0), stats.Normal(mu=103.0)], weights=[0.3, 0.7]),
    ),
}


@pytest.mark.parametrize("name", GUESSED)
def test_a_guess_with_its_ratio_is_the_distribution(name):
    build, same = GUESSED[name]
    normals, step = np.linspace(-7, 7, 14001, retstep=True)
    prior = as_prior(name, build())
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            values, corrections = (np.array(x, float) for x in mapped(prior, normals[:, None]))
        masses = stats.norm.pdf(normals) * step * np.exp(corrections)
        order = np.argsort(values, kind="stable")
        held = values[order] > 1e-35 if values.min() > 0 else slice(None)
        found = (np.cumsum(masses[order]) - masses[order] / 2)[held]
        assert masses.sum() == pytest.approx(1, abs=1e-6 if is_double else 1e-3)
        np.testing.assert_allclose(found, same.cdf(values[order][held]), atol=1e-3)
        # The guess must be close, or the ratio would make an easy prior hard to sample.
        assert 1 / np.sum(masses * np.exp(corrections)) > 0.6


@pytest.mark.parametrize(
    ("build", "square"),
    [
        (lambda: dist.Dirichlet(np.array([0.5, 2.0, 7.5])), np.array([0.75, 6, 63.75]) / 110),
        (lambda: dist.LKJ(3, 2.0), (1 + 5 * np.eye(3)) / 6),
        (lambda: dist.MultivariateNormal(np.ones(2), np.eye(2) + 1).expand((3,)), 3),
        (lambda: dist.GaussianRandomWalk(2.0, 3), [4, 8, 12]),
        (lambda: dist.ZeroSumNormal(1.0, (4,)), 0.75),
    ],
)
def test_joint_distributions_have_their_mass_and_second_moments(build, square):
    prior, count = as_prior("x", build()), 100_000
    values, corrections = mapped(
        prior, np.random.default_rng(0).normal(size=(count, prior.dimension))
    )
    weights = np.exp(corrections)
    terms = (np.asarray(values).T ** 2 * weights).T
    assert abs(weights.mean() - 1) <= 4 * weights.std() / count**0.5
    assert np.all(np.abs(terms.mean(0) - square) <= 4.5 * terms.std(0) / count**0.5)
    assert weights.std() < 1.5


def test_parameters_may_be_traced():
    def at(low):
        model = Model(lambda x: x, dist.TruncatedNormal(0.0, 1.0, low=low))
        return model.log_likelihood_at(jnp.array([0.4]))

    value, slope = map(float, jax.jit(jax.value_and_grad(at))(0.5))
    assert slope == pytest.approx(special.ndtr(-0.4) * stats.norm.pdf(0.5) / stats.norm.pdf(value))


def test_a_discrete_prior_is_refused_by_name():
    with pytest.raises(ValueError, match="'count' is discrete"):
        Model(lambda p: 0.0, {"count": dist.Poisson(2.0)})
