"""`Model.from_numpyro`: the density, what is refused, and exact evidences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import semis_jax as sj

numpyro = pytest.importorskip("numpyro")
dist, handlers = numpyro.distributions, numpyro.handlers
scan = pytest.importorskip("numpyro.contrib.control_flow").scan


def everything(groups, count, y=None, seen=None):
    spread = numpyro.sample("spread", dist.Gamma(2.0, 1.0))
    with numpyro.plate("group", count), handlers.scale(scale=0.7):
        effect = numpyro.sample("effect", dist.TruncatedNormal(1.0, spread, low=-spread))
    extra = numpyro.sample("extra", dist.StudentT(4.0, spread), sample_shape=(2,))
    numpyro.deterministic("double", 2 * effect)
    numpyro.factor("pull", -jnp.sum(extra**2))
    with numpyro.plate("rows", len(groups)), handlers.mask(mask=seen), handlers.scale(scale=3.0):
        numpyro.sample("y", dist.Normal(effect[groups], 1.0), obs=y)


def build_everything(y=(0.5, 1.0, 9.0)):
    data = {"y": np.array(y), "seen": np.array([True, True, False])}
    return sj.Model.from_numpyro(everything, np.array([0, 1, 1]), 2, **data), data


def test_the_density_is_numpyros_own():
    model, data = build_everything()

    @jax.jit
    def difference(u):
        def flat(u):
            return jnp.concatenate([jnp.ravel(x) for x in model.parameters(u).values()])

        joint = numpyro.infer.util.log_density(
            everything, (np.array([0, 1, 1]), 2), data, model.parameters(u)
        )[0]
        ours = model.log_likelihood_at(u) + jax.scipy.stats.norm.logpdf(u).sum()
        return ours - jnp.linalg.slogdet(jax.jacfwd(flat)(u))[1] - joint

    assert model.dimension == 5 and model.differentiable
    for position in np.random.default_rng(0).normal(size=(4, 5)):
        assert abs(difference(position)) < 1e-8
    shapes = jax.eval_shape(model.reported, position)
    assert sorted(shapes) == ["double", "effect", "extra", "spread"]


def test_new_data_have_the_same_structure():
    first, second = build_everything()[0], build_everything((1.0, 2.0, 3.0))[0]
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_numpy_on_the_data_and_an_observed_scan_work():
    def series(labels, y):
        rate = numpyro.sample("rate", dist.Normal().expand([len(np.unique(labels))]))

        def step(last, now):
            return numpyro.sample("y", dist.Normal(rate[0] * last), obs=now), None

        scan(step, 1.0, y)

    model = sj.Model.from_numpyro(series, np.array([4, 4, 7]), np.array([2.0, 3.0]))
    expected = stats.norm.logpdf([2, 3], [0.5, 1.0]).sum()
    assert model.log_likelihood_at(jnp.array([0.5, 0.0])) == pytest.approx(expected)


def subsampled():
    with numpyro.plate("culprit", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


def site(build):
    return lambda: numpyro.sample("culprit", build())


@pytest.mark.parametrize(
    ("fn", "cause"),
    [
        (site(lambda: dist.Poisson(0.5).expand([2])), "discrete"),
        (site(lambda: dist.ImproperUniform(dist.constraints.positive, (), ())), "improper"),
        (site(lambda: dist.Normal().mask(False)), "improper"),
        (site(lambda: dist.ProjectedNormal(jnp.ones(3))), "support"),
        (subsampled, "subsampled"),
    ],
)
def test_what_has_no_evidence_is_refused_by_name(fn, cause):
    with pytest.raises(ValueError, match=f"'culprit'.*{cause}"):
        sj.Model.from_numpyro(fn)


def test_a_negative_scale_is_nan_and_not_its_absolute_value():
    def careless():
        numpyro.sample("x", dist.Normal(0.0, numpyro.sample("scale", dist.Normal())))

    assert np.isnan(jax.jit(sj.Model.from_numpyro(careless).log_likelihood_at)(-jnp.ones(2)))


def dirichlet_multinomial():
    counts, concentration = np.array([12, 0, 5, 30]), np.array([0.5, 1.0, 2.0, 1.5])

    def fn(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(concentration))
        numpyro.sample("counts", dist.Multinomial(47, shares), obs=counts)

    return (fn, counts), stats.dirichlet_multinomial.logpmf(counts, concentration, 47)


def truncated():
    def fn(y):
        mean = numpyro.sample("mean", dist.TruncatedNormal(1.0, 2.0, low=0.0))
        numpyro.sample("y", dist.Normal(mean, 0.5), obs=y)

    prior = stats.truncnorm(-0.5, np.inf, 1, 2)
    mass = integrate.quad(lambda x: prior.pdf(x) * stats.norm.pdf(-1.0, x, 0.5), 0, 10)[0]
    return (fn, -1.0), np.log(mass)


def hierarchy():
    y = np.random.default_rng(0).normal(size=(5, 4)) + np.arange(4)

    def fn(y):
        centre = numpyro.sample("centre", dist.Normal(0.0, 3.0))
        with numpyro.plate("group", 4):
            mean = numpyro.sample("mean", dist.Normal(centre, 1.5))
            with numpyro.plate("repeat", 5):
                numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    covariance = 9 + 2.25 * np.kron(np.ones((5, 5)), np.eye(4)) + np.eye(20)
    return (fn, y), stats.multivariate_normal(cov=covariance).logpdf(y.ravel())


def scaled():
    def fn(count):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
        with handlers.scale(scale=2.5):
            numpyro.sample("count", dist.Poisson(rate), obs=count)

    shape = 2 + 2.5 * 7
    exact = 2 * np.log(0.5) + special.gammaln(shape) - shape * np.log(3) - 2.5 * special.gammaln(8)
    return (fn, 7), exact


def lkj():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 20)

    def fn(y):
        matrix = numpyro.sample("matrix", dist.LKJ(3, 2.0))
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(2), matrix[1:, 1:]), obs=y)

    def integrand(r):  # each correlation of LKJ(η) in d dimensions is a beta of shape η − 1 + d/2
        likelihood = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(y).prod()
        return likelihood * stats.beta.pdf(r, 2.5, 2.5, -1, 2)

    return (fn, y), np.log(integrate.quad(integrand, -0.999, 0.999, epsabs=0)[0])


@pytest.mark.slow
@pytest.mark.parametrize("case", [dirichlet_multinomial, truncated, hierarchy, scaled, lkj])
def test_exact_evidences(case):
    arguments, exact = case()
    result = sj.run(0, sj.Model.from_numpyro(*arguments))
    miss = result.log_evidence - exact
    print(f"{case.__name__}: {miss:+.4f} ± {result.log_evidence_error:.4f}, {result.num_calls}")
    assert abs(miss) < 0.08 and result.reliable


@pytest.mark.slow
def test_centred_eight_schools():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def schools(count, sigma, y=None):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", count):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("obs", dist.Normal(theta, sigma), obs=y)

    def marginal(tau):
        covariance = 25 + np.diag(sigma**2 + tau**2)
        return stats.halfcauchy.pdf(tau, 0, 5) * stats.multivariate_normal(cov=covariance).pdf(y)

    result = sj.run(0, sj.Model.from_numpyro(schools, 8, sigma, y=y))
    mean = np.exp(result.log_weights) @ result.samples["tau"]
    miss = result.log_evidence - np.log(integrate.quad(marginal, 0, 500, epsabs=0)[0])
    print(f"eight schools: tau {mean:.3f}, {miss:+.4f} ± {result.log_evidence_error:.4f}")
    assert abs(mean - 3.60) < 0.35 and abs(miss) < 0.08 and result.reliable
