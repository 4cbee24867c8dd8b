"""Whole PyMC models against exact evidences, and what goes back into PyMC and ArviZ."""

import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import semis_jax as sj

pytestmark = pytest.mark.pymc

pm = pytest.importorskip("pymc")
arviz = pytest.importorskip("arviz")
ordered = pm.distributions.transforms.ordered

NOISE = np.random.default_rng(0).standard_normal((3, 20))
X = np.linspace(-1, 1, 20)
Y = 1 + 2 * X + 0.5 * NOISE[0]
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
norm = stats.norm.logpdf


def integral(log_density, *ranges, count=80):
    """By the midpoint rule. Each argument has a last axis to spare, for the data."""
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in ranges]
    logs = log_density(
        *(each[..., None] for each in np.meshgrid(*axes, indexing="ij", sparse=True))
    )
    return special.logsumexp(logs) + np.log(np.diff(ranges) / count).sum()


def total(terms):
    return terms.sum(axis=-1, keepdims=True)


def centred_normal(y, covariance):
    squares = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1])[..., None] / 2


# Each builds a model in the open context, and gives its exact ln Z.


def regression():
    pm.modelcontext(None).add_coords({"term": ["one", "x"], "case": 100 + np.arange(20)})
    design = pm.Data("design", np.c_[X**0, X], dims=("case", "term"))
    variance = pm.InverseGamma("variance", 3, 1)
    weights = pm.Normal("weights", 0, 3 * variance**0.5, dims="term")
    mean = pm.Deterministic("mean", design @ weights, dims="case")
    pm.Normal("y", mean, variance**0.5, observed=pm.Data("seen", Y, dims="case"), dims="case")
    return stats.multivariate_t(0 * Y, (np.eye(20) + 9 + 9 * np.outer(X, X)) / 3, df=6).logpdf(Y)


def hierarchy():
    effects = pm.Normal("effects", pm.Normal("mean", 0, 5), pm.HalfCauchy("scale", 5), shape=8)
    pm.Normal("y", effects, ERRORS, observed=EFFECTS)

    def joint(mean, scale):
        prior = norm(mean, 0, 5) + stats.halfcauchy.logpdf(scale, 0, 5)
        return prior + total(norm(EFFECTS, mean, np.hypot(scale, ERRORS)))

    return integral(joint, (-30, 30), (0, 100), count=400)


def dirichlet():
    counts, prior = np.array([12, 3, 0, 25]), np.array([1.0, 2.0, 0.5, 3.0])
    pm.Multinomial("y", 40, pm.Dirichlet("shares", prior), observed=counts)
    return stats.dirichlet_multinomial.logpmf(counts, prior, 40)


def lkj():
    a, b = NOISE[0], 0.6 * NOISE[0] + 0.5 * NOISE[1]
    factor, *_ = pm.LKJCholeskyCov("factor", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1.0))
    pm.MvNormal("y", np.zeros(2), chol=factor, observed=np.c_[a, b])

    def joint(first, second, r):
        given = norm(b, r * second / first * a, second * np.sqrt(1 - r**2))
        return np.log(0.75 * (1 - r**2)) - first - second + total(norm(a, 0, first) + given)

    return integral(joint, (0.3, 3), (0.3, 3), (-1, 1), count=50)


def truncated():
    seen = abs(1 + NOISE[0])
    scale = pm.Truncated("scale", pm.Gamma.dist(2, 1), lower=0.2, upper=3)
    pm.TruncatedNormal(
        "y", pm.TruncatedNormal("mean", 0, 2, lower=-1), scale, lower=0, observed=seen
    )

    def joint(mean, scale):
        prior = stats.gamma.logpdf(scale, 2) - np.log(np.diff(stats.gamma.cdf([0.2, 3], 2)))
        prior = prior + norm(mean, 0, 2) - special.log_ndtr(0.5)
        return prior + total(norm(seen, mean, scale) - special.log_ndtr(mean / scale))

    return integral(joint, (-1, 3), (0.2, 3), count=200)


def ordinal():
    grades = np.digitize(2 * X + NOISE[1], [-0.7, 0.8])
    cuts = pm.Normal("cuts", [-1, 1], 2, transform=ordered, initval=[-1, 1])
    pm.OrderedLogistic("y", pm.Normal("slope", 0, 2) * X, cuts, observed=grades, compute_p=False)

    def joint(slope, low, gap):
        first, second = special.expit(low - slope * X), special.expit(low + gap - slope * X)
        terms = np.choose(grades, [first, second - first, 1 - second])
        prior = norm(low, -1, 2) + norm(low + gap, 1, 2) - special.log_ndtr(2 / 8**0.5)
        return prior + norm(slope, 0, 2) + total(np.log(terms))

    return integral(joint, (-3, 9), (-6, 3), (0, 8), count=50)


def mixture():
    y = np.array([0.3, -0.4, 1.9, 2.4, 2.1, -0.2, 2.9, 0.1])
    means = pm.Normal("means", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
    pm.NormalMixture("y", pm.Dirichlet("weights", [2.0, 2.0]), means, 0.5, observed=y)
    labels = np.array(list(itertools.product([0, 1], repeat=8)))
    covariances = 4.0 * (labels[:, None] == labels[..., None]) + 0.25 * np.eye(8)
    priors = special.betaln(2 + total(labels), 10 - total(labels)) - special.betaln(2, 2)
    return special.logsumexp(priors + centred_normal(y, covariances))


def random_walk():
    y, scale = np.cumsum(0.6 * NOISE[2]), pm.Exponential("scale", 2)
    levels = pm.GaussianRandomWalk("levels", 0, scale, init_dist=pm.Normal.dist(), shape=20)
    pm.Normal("y", levels, 0.5, observed=y)
    steps, rest = np.minimum.outer(*[np.arange(20)] * 2), 1 + 0.25 * np.eye(20)
    return integral(
        lambda s: np.log(2) - 2 * s + centred_normal(y, s[..., None] ** 2 * steps + rest), (0, 3)
    )


def gaussian_process():
    y, length = np.sin(3 * X) + 0.3 * NOISE[1], pm.Gamma("length", 2, 3)
    process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, length))
    process.marginal_likelihood("y", X[:, None], y, sigma=pm.HalfNormal("noise"), jitter=0.0)

    def joint(length, noise):
        kernel = np.exp(-((np.subtract.outer(X, X) / length[..., None]) ** 2) / 2)
        prior = stats.gamma.logpdf(length, 2, scale=1 / 3) + stats.halfnorm.logpdf(noise)
        return prior + centred_normal(y, kernel + noise[..., None] ** 2 * np.eye(20))

    return integral(joint, (0, 3), (0.05, 1.2), count=60)


def survival():
    times = np.exp(0.6 * NOISE[2]).clip(max=1.5)
    shape, scale = pm.LogNormal("shape", 0.5, 0.5), pm.HalfStudentT("scale", 3, 2)
    pm.Censored("y", pm.Weibull.dist(shape, scale), None, 1.5, observed=times)
    pm.Potential("doubt", -0.1 * scale)

    def joint(shape, scale):
        weibull = stats.weibull_min(shape, scale=scale)
        terms = np.where(times < 1.5, weibull.logpdf(times), weibull.logsf(times))
        prior = norm(np.log(shape), 0.5, 0.5) - np.log(shape) + stats.t.logpdf(scale / 2, 3)
        return prior - 0.1 * scale + total(terms)

    return integral(joint, (0.3, 6), (0.3, 5), count=150)


def groups_with_a_gap():
    group, y = np.arange(20) % 4, np.where(np.arange(20) == 3, np.nan, NOISE[0])
    effects = pm.ZeroSumNormal("effects", 1.5, shape=4)
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", effects[pm.Data("group", group)], 1.0, observed=y)
    group, y = group[~np.isnan(y)], y[~np.isnan(y)]
    return centred_normal(y, 2.25 * ((group[:, None] == group) - 0.25) + np.eye(19))[0]


GALLERY = [regression, hierarchy, dirichlet, lkj, truncated, ordinal, mixture, random_walk]
GALLERY += [gaussian_process, survival, groups_with_a_gap]
LONGEST = (lkj, random_walk, gaussian_process)


def built(build):
    with pm.Model() as model:
        return model, build()


def assert_right(result, exact):
    print(f"miss {result.log_evidence - exact:+.4f} ± {result.log_evidence_error:.4f}")
    assert result.reliable and result.log_evidence_error <= 0.02, result.warnings
    assert abs(result.log_evidence - exact) < min(4 * result.log_evidence_error, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [pytest.param(each, marks=[pytest.mark.long] * (each in LONGEST)) for each in GALLERY[1:]],
    ids=lambda build: build.__name__,
)
def test_the_exact_evidence(build):
    model, exact = built(build)
    result = sj.run(0, sj.Model.from_pymc(model))
    assert_right(result, exact)
    assert result.samples.keys() == {x.name for x in model.free_RVs + model.deterministics}


@pytest.fixture(scope="module")
def fit():
    source, exact = built(regression)
    model = sj.Model.from_pymc(source)
    return source, model, sj.run(0, model), exact


def test_the_export_has_the_dims_and_pointwise_likelihoods(fit, tmp_path):
    _, model, result, exact = fit
    assert_right(result, exact)
    result.save(tmp_path / "run.npz")
    for data in (result.to_arviz(), sj.load(tmp_path / "run.npz").to_arviz(model)):
        posterior, terms = data["posterior"], data["log_likelihood"]["y"]
        assert posterior["weights"].sel(term="x").mean() == pytest.approx(2, abs=0.5)
        assert terms.dims == ("chain", "draw", "case") and terms["case"][0] == 100
        deviations = posterior["variance"].values[..., None] ** 0.5
        np.testing.assert_allclose(terms, norm(Y, posterior["mean"], deviations))
        np.testing.assert_array_equal(data["observed_data"]["y"], Y)
    data.to_netcdf(tmp_path / "run.nc")
    assert "log_likelihood" not in pickle.loads(pickle.dumps(result)).to_arviz()


@pytest.mark.slow
def test_the_export_goes_into_pymcs_posterior_predictive(fit):
    source, _, result, _ = fit
    data = result.to_arviz().sel(draw=slice(100))
    predicted = pm.sample_posterior_predictive(data, source, random_seed=0, progressbar=False)
    residuals = predicted["posterior_predictive"]["y"] - data["posterior"]["mean"]
    scores = (residuals / data["posterior"]["variance"] ** 0.5).values.ravel()
    assert stats.kstest(scores, stats.norm.cdf).pvalue > 1e-3


def test_data_are_args_and_a_later_change_is_noticed():
    source, _ = built(regression)
    model, position = sj.Model.from_pymc(source), np.array([0.1, 0.2, 0.3])
    design, seen = model.args
    before = model.log_likelihood_at(position)
    pm.set_data({"seen": -Y}, model=source)
    assert model.log_likelihood_at(position) == before and model._arguments.edited() == [1]
    after = sj.Model.from_pymc(source).log_likelihood_at(position)
    assert model.with_args((design, -seen)).log_likelihood_at(position) == after != before
    with pytest.raises(ValueError, match=r"\['design', 'seen'\], with the shapes"):
        model.with_args((design[1:], seen[1:]))


def test_an_invalid_parameter_of_an_observation_is_impossible():
    with pm.Model() as source:
        pm.Exponential("y", pm.Normal("rate"), observed=1.0)
    model = sj.Model.from_pymc(source)
    assert [model.log_likelihood_at(np.array([x])) for x in (-1.0, 1.0)] == [-np.inf, -1.0]


def test_data_that_set_a_shape_are_constants():
    with pm.Model() as source:
        means = pm.Normal("means", shape=3)[pm.Data("mask", np.array([1, 0, 1])) > 0]
        pm.Normal("y", means, observed=np.ones(2))
    model = sj.Model.from_pymc(source)
    assert model.args == ()
    assert model.log_likelihood_at(np.array([1.0, 9.0, 1.0])) == pytest.approx(2 * norm(0))


def black_box(mean):
    import pytensor
    from pytensor.tensor import dscalar

    pm.Potential("culprit", pytensor.wrap_py([dscalar], [dscalar])(np.cos)(mean))


def minibatch(mean):
    pm.Normal("culprit", mean, observed=pm.Minibatch(Y, batch_size=5), total_size=20)


@pytest.mark.parametrize(("rest", "cause"), [(black_box, "JAX"), (minibatch, "minibatch")])
def test_a_likelihood_that_cannot_be_run_is_refused_by_name(rest, cause):
    model, _ = built(lambda: rest(pm.Normal("mean")))
    with pytest.raises(ValueError, match=f"'culprit'.*{cause}"):
        sj.Model.from_pymc(model)


@pytest.mark.slow
def test_no_setting_changes_and_float32_runs_without_a_warning():
    script = """
import os, warnings, jax, pymc as pm, pytensor, semis_jax as sj
with pm.Model() as model:
    means = pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
    pm.Poisson("y", pm.math.exp(0 * means[0]), observed=[1, 2])
def settings():
    return str(pytensor.config), dict(os.environ), jax.enable_x64.value
jax.numpy.zeros(1)
before, values = settings(), dict(jax.config.values)
warnings.simplefilter("error", UserWarning)
result = sj.run(0, sj.Model.from_pymc(model), progress=False)
assert settings() == before and {name: jax.config.values[name] for name in values} == values
assert result.positions.dtype == "float32" and result.reliable and not result.warnings
assert abs(result.log_evidence + 2.69315) < 4 * result.log_evidence_error
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout) == (0, ""), finished.stderr


@pytest.mark.long
def test_a_trace_is_bridged_with_its_order_normalised():
    model, exact = built(mixture)
    options = {"chains": 4, "cores": 1, "tune": 300, "progressbar": False, "quiet": True}
    trace = pm.sample(model=model, random_seed=0, **options)
    assert_right(sj.bridge_sampling(0, model, trace), exact)
    with pytest.raises(ValueError, match="no draws of 'shares'"):
        sj.bridge_sampling(0, built(dirichlet)[0], trace)
