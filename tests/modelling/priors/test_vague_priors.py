"""Priors with much of their mass beyond what floats hold, judged by quadrature over the normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from semis_jax.modelling.priors.product import as_prior

dist = pytest.importorskip("numpyro.distributions")

# A likelihood of ordinary width takes up a thousandth of a deviation.
NORMALS, STEP = np.linspace(-6.5, 6.5, 260_001, retstep=True)
TINY = 0.001


@jax.jit
def mapped(prior, normals):
    def one(u):
        value, slope = jax.jvp(prior.transform, (u,), (jnp.ones_like(u),))
        return value, slope, prior.log_correction(u) + 0.0

    return jax.vmap(one)(normals[:, None])


def decay(shape):
    """The mean of exp(−x) and of x² exp(−x) under a gamma whose rate is its shape."""
    first = (shape / (1 + shape)) ** shape
    return [first, first * shape / (1 + shape)]


def student(freedom):
    peak = integrate.quad(
        lambda x: stats.t.pdf(x, freedom) * np.exp(-abs(x - 2)), -40, 40, points=[0, 2]
    )[0]
    return [peak, 0.5]


# Pairs of likelihoods: one is nil beyond the floats' range, and the other levels off there.
def of_rate(x):
    return [np.exp(-x), np.exp(2 * np.log(x) - x)]


def of_variance(x):
    return of_rate(1 / x)


def of_share(x):
    return [x**3 * (1 - x) ** 2, x**4]


def of_location(x):
    return [np.exp(-abs(x - 2)), special.expit(x)]


SHARE = special.beta(TINY + np.array([3, 4]), TINY + np.array([2, 0])) / special.beta(TINY, TINY)
VAGUE = {
    "scipy gamma": (lambda: stats.gamma(TINY, scale=1 / TINY), of_rate, decay(TINY)),
    "scipy inverse gamma": (lambda: stats.invgamma(TINY, scale=TINY), of_variance, decay(TINY)),
    "scipy milder inverse gamma": (
        lambda: stats.invgamma(0.01, scale=0.01),
        of_variance,
        decay(0.01),
    ),
    "scipy vaguer inverse gamma": (
        lambda: stats.invgamma(1e-4, scale=1e-4),
        of_variance,
        decay(1e-4),
    ),
    "scipy beta": (lambda: stats.beta(TINY, TINY), of_share, SHARE),
    "scipy t": (lambda: stats.t(TINY), of_location, student(TINY)),
    "scipy milder t": (lambda: stats.t(0.01), of_location, student(0.01)),
    "numpyro gamma": (lambda: dist.Gamma(TINY, TINY), of_rate, decay(TINY)),
    "numpyro inverse gamma": (lambda: dist.InverseGamma(TINY, TINY), of_variance, decay(TINY)),
    "numpyro beta": (lambda: dist.Beta(TINY, TINY), of_share, SHARE),
    "numpyro t": (lambda: dist.StudentT(TINY), of_location, student(TINY)),
}


QUICK = ("scipy inverse gamma", "numpyro t")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in VAGUE]
)
def test_a_vague_prior_gives_exact_evidences(name, precision):
    build, likelihoods, exact = VAGUE[name]
    found = mapped(as_prior("x", build()), NORMALS)
    values, slopes, corrections = (np.asarray(x, float) for x in found)
    assert np.isfinite(values).all() and not np.isnan(slopes).any()
    weights = stats.norm.pdf(NORMALS) * STEP * np.exp(corrections)
    np.testing.assert_allclose(np.array(likelihoods(values)) @ weights, exact, rtol=2e-3)
