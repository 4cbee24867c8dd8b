"""A NumPyro model's export beside NUTS's, and the evidence from those same NUTS draws."""

import jax
import numpy as np
import pytest
from agreement import assert_right
from scipy import special, stats

import semis_jax as sj

numpyro, arviz = pytest.importorskip("numpyro"), pytest.importorskip("arviz")
dist, sample = numpyro.distributions, numpyro.sample

X = np.linspace(-1, 1, 20)
Y = 1 + 2 * X + 0.5 * np.random.default_rng(0).standard_normal(20)
EXACT = stats.multivariate_t(0 * Y, (np.eye(20) + 9 + 9 * np.outer(X, X)) / 3, df=6).logpdf(Y)


def line(x, y=None, power=1.0):
    noise = numpyro.deterministic("noise", sample("variance", dist.InverseGamma(3.0, 1.0)) ** 0.5)
    weights = sample("weights", dist.Normal(0.0, 3 * noise).expand([2]).to_event())
    numpyro.factor("nothing", 0.0)
    with numpyro.plate("case", len(x)), numpyro.handlers.scale(scale=power):
        sample("y", dist.Normal(weights[0] + weights[1] * x, noise), obs=y)


def pointwise(draws, y=Y):
    weights = np.asarray(draws["weights"])
    means = weights[..., :1] + weights[..., 1:] * X
    return stats.norm.logpdf(y, means, np.asarray(draws["noise"])[..., None])


def nuts(fn, *args):
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(fn), num_warmup=300, num_samples=1000, **options)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return nuts(line, X, Y)


@pytest.mark.slow
def test_each_run_of_a_study_exports_its_own_data_with_their_scale():
    model = sj.Model.from_numpyro(line, X, Y, 0.5)
    data_sets = np.stack([X, X]), np.stack([Y, -Y]), np.array([0.5, 0.5])
    study = sj.run_many(np.arange(2), model, sj.SeMIS.paper(100), args=data_sets)
    data = study[1].to_arviz()
    assert list(data["log_likelihood"].data_vars) == ["y"]
    np.testing.assert_array_equal(data["observed_data"]["y"], -Y)
    np.testing.assert_allclose(data["log_likelihood"]["y"], pointwise(data["posterior"], -Y) / 2)
    assert "log_likelihood" not in study[1].to_arviz(log_likelihood=False)
    with pytest.raises(ValueError, match="other log likelihoods"):
        study[1].to_arviz(model)


@pytest.mark.slow
def test_a_model_that_has_changed_since_its_run_is_left_out(tmp_path):
    seen = [0.0]

    def fn():
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=seen[0])

    result = sj.run(0, sj.Model.from_numpyro(fn), sj.SeMIS.paper(100))
    seen[0] = 5.0
    with pytest.warns(UserWarning, match="no pointwise.*other log likelihoods"):
        assert "log_likelihood" not in result.to_arviz()
    result.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="pass that as model"):
        sj.load(tmp_path / "run.npz").to_arviz(log_likelihood=True)


@pytest.mark.slow
def test_loo_agrees_with_that_from_nuts(mcmc):
    ours = sj.run(0, sj.Model.from_numpyro(line, X, Y)).to_arviz()
    terms = pointwise(mcmc.get_samples(group_by_chain=True))
    theirs = arviz.from_numpyro(mcmc, log_likelihood=True)
    np.testing.assert_allclose(theirs["log_likelihood"]["y"], terms, rtol=1e-6)

    def loo(data):
        """With its Monte Carlo error, from each draw's influence on the plain estimate."""
        found, logs = arviz.loo(data, var_name="y"), data["log_likelihood"]["y"].values
        influences = special.softmax(-logs, axis=(0, 1)).sum(axis=-1) * logs[..., 0].size
        error = influences.std() / float(arviz.ess(influences, method="mean")) ** 0.5
        return float(found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd), error

    values, errors = zip(loo(ours), loo(theirs), strict=True)
    print(values, errors)
    assert abs(values[0] - values[1]) < 3 * np.hypot(*errors) < 0.5
    assert len(arviz.compare({"ours": ours, "NUTS": theirs}, var_name="y")) == 2


@pytest.mark.slow
def test_a_fitted_mcmc_is_bridged_in_one_line(mcmc):
    result = sj.bridge_sampling(0, mcmc)
    assert_right(result, EXACT, most_error=0.01)
    assert result.samples.keys() == {"variance", "weights", "noise"}
    assert sj.plot_diagnostics(result).axes and sj.plot_corner(result).axes
    other = sj.bridge_sampling(0, lambda x, y: line(x, y + 0.1), mcmc)
    assert not other.reliable and "don't belong" in other.warnings[0]


@pytest.mark.slow
def test_a_masked_label_would_add_to_its_density_and_is_refused(mcmc):
    def padded(x, y):
        line(x, y)
        with numpyro.plate("pair", 2), numpyro.handlers.mask(mask=np.array([True, False])):
            sample("culprit", dist.Bernoulli(0.5))

    with pytest.raises(ValueError, match="'culprit' is masked"):
        sj.bridge_sampling(0, padded, mcmc)


@pytest.mark.slow
def test_so_is_one_with_a_simplex_and_labels():
    def fn(y):
        shares = sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
        with numpyro.plate("case", len(y)):
            label = sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(20.0 * label), obs=y)

    labels = np.array([0, 0, 1, 2, 2, 2])
    prior = stats.dirichlet_multinomial.logpmf([2, 1, 3], [1, 2, 3], 6) - np.log(60)
    assert_right(
        sj.bridge_sampling(0, nuts(fn, 20.0 * labels)),
        prior + 6 * stats.norm.logpdf(0),
        most_error=0.01,
    )
