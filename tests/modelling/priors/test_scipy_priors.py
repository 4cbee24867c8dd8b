"""scipy distributions that users write themselves."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from semis_jax.modelling.priors.product import as_prior

NORMALS = np.array([-3.0, -1.0, 0.2, 2.5])
SHARES = special.ndtr(NORMALS)


@jax.jit
def mapped(prior):
    return jax.vmap(prior.transform)(NORMALS[:, None])


class Decay(stats.rv_continuous):
    def __init__(self, rate=1.0, **options):
        super().__init__(**options)
        self.rate = rate

    def _pdf(self, x):
        return self.rate * np.exp(-self.rate * x)


class Stretched(Decay):
    def _pdf(self, x, power):
        return power * x ** (power - 1) * super()._pdf(x**power)


class Remembered(Stretched):
    def _updated_ctor_param(self):
        return super()._updated_ctor_param() | {"rate": self.rate}


class Wrapper(stats.rv_continuous):
    def __init__(self, dist):
        super().__init__()
        self.dist = dist

    def _pdf(self, x):
        return self.dist.pdf(x)

    def _cdf(self, x):
        return self.dist.cdf(x)


class Ramp(stats.rv_continuous):
    def _cdf(self, x, power):
        return x**power


class Wide(type(stats.norm)):
    def _pdf(self, x):
        return super()._pdf(x / 3) / 3


class Moved(type(stats.norm)):
    def _ppf(self, q):
        return 3 * super()._ppf(q)


class Square(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * x**2


class OnlyDraws(stats.rv_continuous):
    def _rvs(self, size=None, random_state=None):
        return random_state.normal(size=size)


def with_rate(family, rate):
    family.rate = rate
    return family


def set_after_freezing():
    frozen = Stretched(a=0)(2.0)
    frozen.dist.rate = 4.0
    return frozen


OWN = {
    "an argument": (lambda: Decay(4.0, a=0), stats.expon(scale=0.25)),
    "an attribute set later": (lambda: with_rate(Decay(a=0), 4.0), stats.expon(scale=0.25)),
    "set after freezing": (set_after_freezing, stats.weibull_min(2, scale=0.5)),
    "kept by freezing": (lambda: Remembered(4.0, a=0)(2.0, loc=1), stats.weibull_min(2, 1, 0.5)),
    "a wrapper": (lambda: Wrapper(stats.logistic(2, 3)), stats.logistic(2, 3)),
    "only a cdf": (lambda: Ramp(a=0, b=1)(2.0, scale=5), stats.powerlaw(2, scale=5)),
    "a subclass's density": (lambda: Wide(name="norm"), stats.norm(0, 3)),
    "a shared name": (lambda: Square(a=0, b=1, name="vonmises"), stats.powerlaw(3)),
    "another shared name": (lambda: Ramp(a=0, b=1, name="pearson3")(2.0), stats.powerlaw(2)),
    "a histogram": (
        lambda: stats.rv_histogram(([1, 1], [0, 1, 2.0]), density=True),
        stats.uniform(0, 2),
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_a_users_distribution_is_the_one_that_they_wrote(name):
    build, same = OWN[name]
    np.testing.assert_allclose(mapped(as_prior("x", build())), same.ppf(SHARES), rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Stretched(4.0, a=0)(2.0), "default rate=1.0"),
        (lambda: Decay(4.0, a=0)(scale=2.0), "Pass it unfrozen"),
        (lambda: Moved(), "ppf disagrees"),
        (lambda: Square(a=0, b=0.5), "integrates to 0.125.*normalise"),
        (lambda: type(stats.norm)(a=0), "integrates to 0.5"),
        (lambda: OnlyDraws(), "no density"),
    ],
)
def test_a_distribution_that_is_not_what_it_seems_is_refused(build, words):
    with pytest.raises(ValueError, match=f"'x'.*{words}"):
        as_prior("x", build())
