"""Ten models of other kinds, from published descriptions. The sampler wasn't developed on them."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr

from bench.real.models import draw, observe, read


def turtles():
    """Survival by birth weight, with a probit effect for each clutch (Sinharay and Stern, 2005)."""
    young = read("published/turtles.csv")
    base, slope = draw("line", dist.Normal(0, 10**0.5), 2)
    clutches = draw("spread", dist.HalfCauchy(1)) * draw("clutches", dist.Normal(), 31)
    scores = base + slope * young["x"] + clutches[young["clutch"].astype(int) - 1]
    observe(dist.Bernoulli(ndtr(scores).clip(1e-12, 1 - 1e-12)), young["y"])


def factors():
    """Two factors of six exchange rates, with triangular loadings (Lopes and West, 2004)."""
    table = read("published/ier.csv")
    rates = np.column_stack([table[name] for name in table.dtype.names])
    first, second = draw("diagonal", dist.HalfNormal(1), 2)
    lower = draw("lower", dist.Normal(), 9)
    loadings = jnp.stack([jnp.r_[first, lower[:5]], jnp.r_[0.0, second, lower[5:]]])
    own = draw("own", dist.InverseGamma(1.1, 0.05), 6)
    observe(dist.MultivariateNormal(jnp.zeros(6), loadings.T @ loadings + jnp.diag(own)), rates)


def counts():
    """Counts on a latent Gaussian process of unknown height and length (Betancourt, 2017)."""
    points = read("published/gp_pois_regr.json")
    gaps = np.subtract.outer(points["x"], points["x"]) / draw("length", dist.Gamma(25, 4))
    root = jnp.linalg.cholesky(jnp.exp(-(gaps**2) / 2) + 1e-8 * np.eye(len(gaps)))
    field = draw("height", dist.HalfNormal(2)) * root @ draw("field", dist.Normal(), len(gaps))
    observe(dist.Poisson(jnp.exp(field)), points["k"])


def pines(side=20):
    """Saplings as a log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998)."""
    saplings = read("finpines.csv")
    cells = np.histogram2d(saplings["x"], saplings["y"], side, [(0, 1), (0, 1)])[0].ravel()
    places = np.indices((side, side)).reshape(2, -1).T / side
    root = np.linalg.cholesky(np.exp(-33 * np.linalg.norm(places[:, None] - places, axis=-1)))
    field = draw("height", dist.HalfNormal(2)) * (root @ draw("field", dist.Normal(), side**2))
    observe(dist.Poisson(jnp.exp(draw("level", dist.Normal(4, 2)) + field) / side**2), cells)


def radar():
    """Radar returns, by a logistic regression with a free ridge (Sigillito and others, 1989)."""
    table = read("ionosphere.csv")
    *columns, labels = (table[name] for name in table.dtype.names if table[name].std() > 0)
    slopes = draw("spread", dist.HalfCauchy(1)) * draw("slopes", dist.Normal(), len(columns))
    logits = draw("base", dist.Normal(0, 10)) + slopes @ np.array(columns)
    observe(dist.Bernoulli(logits=logits), 1.0 * (labels > 0))


@functools.cache
def _simulated(rows: int, *groups: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Each row's labels, a covariate, and a score that has an effect of 0.5 from each of those."""
    rng = np.random.default_rng(rows)
    labels, covariate = [rng.integers(size, size=rows) for size in groups], rng.normal(size=rows)
    effects = (rng.normal(size=size)[own] for size, own in zip(groups, labels, strict=True))
    return labels, covariate, 0.5 * (covariate + sum(effects))


def _effects(name: str, labels: np.ndarray, size: int):
    return draw(name, dist.Normal(0, draw(f"{name}_spread", dist.HalfNormal(1))), size)[labels]


def crossed(sizes=(200, 40, 8)):
    """Overdispersed counts with three crossed groupings (Baayen, Davidson and Bates, 2008)."""
    labels, covariate, scores = _simulated(2000, *sizes)
    events = np.random.default_rng(0).negative_binomial(4, 4 / (4 + np.exp(1 + scores)))
    base, slope = draw("line", dist.Normal(0, 2.5), 2)
    logs = base + slope * covariate + sum(map(_effects, "abc", labels, sizes))
    observe(dist.NegativeBinomial2(jnp.exp(logs), draw("shape", dist.Exponential(0.2))), events)


def frailty():
    """Weibull lifetimes with a frailty for each of 100 patients (McGilchrist and Aisbett, 1991)."""
    (patients,), covariate, scores = _simulated(400, 100)
    times = (np.random.default_rng(0).exponential(size=400) / np.exp(scores)) ** (1 / 1.5)
    base, slope = draw("line", dist.Normal(0, 5), 2)
    logs = base + slope * covariate + _effects("patients", patients, 100)
    shape = draw("shape", dist.Gamma(2, 1))
    observe(dist.Weibull(jnp.exp(-logs / shape), shape), times)


def league():
    """A season's goals, by each of 20 teams' attack and defence (Baio and Blangiardo, 2010)."""
    (scorers, conceders), covariate, scores = _simulated(760, 20, 20)
    goals = np.random.default_rng(0).poisson(np.exp(0.2 + scores / 2))
    base, home = draw("line", dist.Normal(0, 10), 2)
    logs = _effects("attack", scorers, 20) - _effects("defence", conceders, 20)
    observe(dist.Poisson(jnp.exp(base + home * (covariate > 0) + logs)), goals)


def spline(knots=40):
    """The motorcycle crash by a spline with a second-order penalty (Lang and Brezger, 2004)."""
    crash = read("posteriordb/mcycle_gp.json")
    times = np.linspace(0, knots - 1, len(crash["Y"]))
    bumps = np.exp(-(np.subtract.outer(times, np.arange(knots)) ** 2) / 2)
    bends = draw("bends", dist.Normal(0, draw("roughness", dist.HalfNormal(20))), knots - 2)
    heights = jnp.r_[draw("start", dist.Normal(0, 50), 2), bends].cumsum().cumsum()
    expected = bumps / bumps.sum(axis=1, keepdims=True) @ heights
    observe(dist.StudentT(4, expected, draw("noise", dist.HalfNormal(50))), crash["Y"])


def ratings():
    """Ordered answers of 2,000 people, by a cumulative logit (Hedeker and Gibbons, 1994)."""
    (people,), covariate, scores = _simulated(6000, 2000)
    answers = np.digitize(2 * scores + np.random.default_rng(0).logistic(size=6000), [-2, 0, 1.5])
    cuts = jnp.r_[draw("first", dist.Normal(0, 3)), draw("gaps", dist.Exponential(0.5), 2)].cumsum()
    latent = draw("slope", dist.Normal(0, 3)) * covariate + _effects("people", people, 2000)
    observe(dist.OrderedLogistic(latent, cuts), answers)


_PUBLIC, _SIMULATED = (
    (turtles, factors, counts, pines, radar, spline),
    (crossed, frailty, league, ratings),
)
HELD_OUT = {model.__name__: model for model in _PUBLIC + _SIMULATED}
