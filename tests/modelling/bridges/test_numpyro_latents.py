"""NumPyro latents inside `scan`, and discrete ones that are summed out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from scipy import integrate, special, stats

import semis_jax as sj

numpyro = pytest.importorskip("numpyro")
dist, handlers, sample, plate = (
    numpyro.distributions,
    numpyro.handlers,
    numpyro.sample,
    numpyro.plate,
)
flow = pytest.importorskip("numpyro.contrib.control_flow")

Y = np.array([0.3, -0.4, 1.9, 2.4, 2.1, -0.2])
norm = stats.norm.logpdf


def at(model, position):
    return float(jax.jit(model.log_likelihood_at)(np.asarray(position, float)))


# ---- Inside a scan.


def walk(y, reverse=False):
    scale = sample("scale", dist.LogNormal(-0.5, 0.5))

    def step(last, now):
        level = sample("level", dist.Normal(last, scale))
        sample("y", dist.Normal(level, 0.5), obs=now)
        return level, 2 * level

    numpyro.deterministic("twice", flow.scan(step, 0.0, y, reverse=reverse)[1])


@pytest.mark.parametrize("reverse", [False, True])
def test_each_step_takes_its_own_normals(reverse):
    model, order = sj.Model.from_numpyro(walk, Y, reverse), slice(None, None, -1 if reverse else 1)
    position = np.r_[1.0, np.linspace(-1, 2, 6)]
    levels, found = np.cumsum(position[1:][order])[order], jax.jit(model.reported)(position)
    assert model.dimension == 7 and model.differentiable
    np.testing.assert_allclose([found["level"], found["twice"]], [levels, 2 * levels], atol=1e-12)
    assert at(model, position) == pytest.approx(norm(Y, levels, 0.5).sum())


def test_scans_within_scans_and_plates_keep_their_densities():
    def rates():
        with plate("pair", 2), handlers.scale(scale=3.0):
            return sample("rate", dist.Gamma(2.0, 1.5))

    def repeated(body, length):
        return lambda: flow.scan(lambda c, _: (c, body()), 0.0, None, length=length)[1]

    def flat():
        with plate("all", 12), handlers.scale(scale=3.0):
            sample("rate", dist.Gamma(2.0, 1.5))

    nested, plain = map(sj.Model.from_numpyro, (repeated(repeated(rates, 3), 2), flat))
    position = np.linspace(-2, 2, 12)
    assert at(nested, position) == pytest.approx(at(plain, position))
    values = [jax.jit(model.parameters)(position)["rate"] for model in (nested, plain)]
    np.testing.assert_allclose(values[0], values[1].reshape(2, 3, 2))


def test_a_gap_that_later_steps_use_is_integrated_over():
    def autoregression(y):
        def step(last, now):
            return sample("y", dist.Normal(0.5 * last), obs=now, obs_mask=~jnp.isnan(now)), None

        flow.scan(step, 0.0, y)

    model = sj.Model.from_numpyro(autoregression, np.array([0.4, np.nan, 1.3]))
    assert at(model, [9.0, 0.7, 9.0]) == pytest.approx(norm(0.4) + norm(1.3, 0.5 * (0.2 + 0.7)))


@pytest.mark.slow
def test_a_random_walk_has_its_exact_evidence():
    y = np.cumsum(np.random.default_rng(0).normal(0, 0.8, 30))
    steps = np.minimum.outer(*[np.arange(1, 31)] * 2)

    def given(u):
        covariance = np.exp(u - 1) * steps + 0.25 * np.eye(30)
        return stats.multivariate_normal(cov=covariance).pdf(y) * stats.norm.pdf(u)

    exact = np.log(integrate.quad(given, -8, 8, epsabs=0)[0])
    result = sj.run(0, sj.Model.from_numpyro(walk, y))
    assert_right(result, exact)
    predicted = numpyro.infer.Predictive(walk, result.posterior(1, 50))(jax.random.key(2), y)
    assert predicted["y"].shape == (50, 30)


# ---- Labels. The latent `x` is a standard normal, so its value is the position.

X, WEIGHTS = 1.7, np.array([0.3, 0.7])
TERMS = np.log(WEIGHTS) + norm(Y[:, None], [0, X])
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])


def mixture(x):
    with plate("n", len(Y)):
        label = sample("label", dist.Categorical(WEIGHTS))
        numpyro.deterministic("of the label", x * label)
        sample("y", dist.Normal(x * label), obs=Y)


def change_point(x):
    start = sample("label", dist.DiscreteUniform(2, 4))
    with plate("n", len(Y)):
        sample("y", dist.Normal(x * (np.arange(len(Y)) >= start)), obs=Y)


def hidden_markov(x):
    def step(last, now):
        label = sample("label", dist.Categorical(jnp.asarray(MOVES)[last]))
        sample("y", dist.Normal(x * label), obs=now)
        return label, None

    flow.scan(step, 0, Y)


def ragged(x):
    def step(last, now):
        with handlers.mask(mask=now < 9):
            label = sample("label", dist.Categorical(jnp.asarray(MOVES)[last]))
            sample("y", dist.Normal(x * label), obs=now)
        return label, None

    flow.scan(step, 0, np.r_[Y, 99.0, 99.0])


def with_other_sites(x):
    sample("unplated", dist.Normal(x), obs=Y)
    with plate("n", len(Y)), handlers.mask(mask=Y > 0):
        numpyro.factor("masked", -x)
    mixture(x)


def paths():
    for path in map(np.array, itertools.product([0, 1], repeat=len(Y))):
        yield np.log(MOVES[np.r_[0, path[:-1]], path]).sum() + norm(Y, X * path).sum()


SUMS = {
    mixture: special.logsumexp(TERMS, axis=1).sum(),
    change_point: special.logsumexp(
        [norm(Y, X * (np.arange(6) >= start)).sum() for start in (2, 3, 4)], b=1 / 3
    ),
    hidden_markov: special.logsumexp(list(paths())),
    ragged: special.logsumexp(list(paths())),
    with_other_sites: special.logsumexp(TERMS, axis=1).sum() + norm(Y, X).sum() - 4 * X,
}


def with_x(rest):
    def fn():
        x = sample("x", dist.Normal())
        numpyro.deterministic("twice", 2 * x)
        rest(x)

    return sj.Model.from_numpyro(fn)


@pytest.mark.parametrize("rest", SUMS, ids=lambda rest: rest.__name__)
def test_labels_are_summed_out_and_not_reported(rest):
    model = with_x(rest)
    assert model.dimension == 1 and model.differentiable
    assert at(model, [X]) == pytest.approx(SUMS[rest])
    assert jax.eval_shape(model.reported, np.zeros(1)).keys() == {"x", "twice"}


def test_pointwise_likelihoods_are_given_only_where_no_label_is_shared():
    own, shared = (
        jax.jit(with_x(rest).observations)(np.array([X])) for rest in (mixture, change_point)
    )
    np.testing.assert_allclose(own["y"].log_likelihoods, special.logsumexp(TERMS, axis=1))
    assert np.isnan(shared["y"].log_likelihoods).all()


def test_a_prior_that_depends_on_a_label_keeps_both_of_its_parts():
    def spike_and_slab():
        is_in = sample("label", dist.Bernoulli(0.25))
        effect = sample("effect", dist.Normal(0.0, jnp.where(is_in, 3.0, 0.05)))
        sample("y", dist.Normal(effect), obs=2.0)

    model, (normals, step) = (
        sj.Model.from_numpyro(spike_and_slab),
        np.linspace(-7, 7, 4001, retstep=True),
    )
    values = jax.jit(jax.vmap(model.log_likelihood_at))(normals[:, None])
    exact = special.logsumexp(norm(2.0, 0, np.hypot(1, [3.0, 0.05])), b=[0.25, 0.75])
    assert special.logsumexp(values + norm(normals), b=step) == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_a_mixture_has_its_exact_evidence():
    def fn(y):
        weight = sample("weight", dist.Beta(2.0, 2.0))
        means = sample("means", dist.Normal(0.0, 2.0).expand([2]).to_event())
        with plate("n", len(y)):
            label = sample("label", dist.Bernoulli(weight))
            sample("y", dist.Normal(means[label], 0.5), obs=y)

    def term(labels):
        covariance = 4.0 * (labels[:, None] == labels) + 0.25 * np.eye(len(Y))
        prior = special.betaln(2 + labels.sum(), 2 + (1 - labels).sum()) - special.betaln(2, 2)
        return prior + stats.multivariate_normal(cov=covariance).logpdf(Y)

    exact = special.logsumexp([term(np.array(z)) for z in itertools.product([0, 1], repeat=len(Y))])
    result = sj.run(0, sj.Model.from_numpyro(fn, Y))
    assert_right(result, exact)
    predictive = numpyro.infer.Predictive(fn, result.posterior(1, 50), infer_discrete=True)
    labels = predictive(jax.random.key(2), Y)["label"]
    assert labels.shape == (50, len(Y)) and np.mean(labels[:, 1] != labels[:, 3]) > 0.8


# ---- What is refused.


def in_cond(x):
    flow.cond(x > 0, *[lambda _: sample("culprit", dist.Normal())] * 2, None)


def in_scan(x):
    flow.scan(lambda last, _: (sample("culprit", dist.Normal(last)), None), x, None, length=3)


def counted(x):
    with plate("n", 3):
        labels = sample("culprit", dist.Bernoulli(0.5))
        sample("y", dist.Normal(x * labels + labels.sum(-1, keepdims=True)), obs=np.ones(3))


def unplated(x):
    with plate("n", len(Y)):
        label = sample("label", dist.Bernoulli(0.5))
    sample("culprit", dist.Normal(x * label), obs=Y)


def bounded(x):
    sample("culprit", dist.Uniform(0.0, 1.0 + sample("label", dist.Bernoulli(0.5))))


REFUSED = {
    "cond": (in_cond, "inside cond"),
    "masked": (handlers.mask(in_scan, np.array([True, False, True])), "improper"),
    "substituted": (handlers.substitute(in_scan, {"culprit": jnp.zeros(3)}), "substituted"),
    "a scan beside labels": (lambda x: (in_scan(x), mixture(x)), "enumeration"),
    "labels that act together": (counted, "across a plate"),
    "an observation outside the plate": (unplated, "needs a numpyro.plate"),
    "labels outside a plate": (
        lambda x: sample("culprit", dist.Bernoulli(0.5).expand([2])),
        "needs a numpyro.plate",
    ),
    "bounds": (bounded, "bounds that depend"),
    "a count": (lambda x: sample("culprit", dist.Poisson(2.0)), "can't be enumerated"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_be_wrong_is_refused_by_name(name):
    rest, cause = REFUSED[name]
    with pytest.raises(ValueError, match=f"'culprit'.*{cause}"):
        with_x(rest)
