"""Members drawn about a mean with an unknown scale: centred, non-centred, and bare funnels.

The scale is `typical` × exp(log_scale). A centred model's members have a broad prior of their
own, and their distribution about the mean is a factor of the likelihood.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import semis_jax as sj
from bench.hard.pieces import Draft, Peak, Prior, log_normal, log_uniform, quadrature


def funnel_log_likelihood(params: dict, typical: Array) -> Array:
    scale = typical * jnp.exp(params["log_scale"])
    return log_normal(params["members"], params.get("mean", 0.0), scale).sum()


def centred_log_likelihood(params: dict, typical: Array, data: Peak) -> Array:
    return funnel_log_likelihood(params, typical) + data.log_likelihood(params["members"])


def non_centred_log_likelihood(params: dict, typical: Array, data: Peak) -> Array:
    scale = typical * jnp.exp(params["log_scale"])
    return data.log_likelihood(params.get("mean", 0.0) + scale * params["members"])


def _mean_nodes(data: Peak, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Closest at the data's mean, which is pinned down best when the scale is least."""
    precision = np.sum(data.widths**-2.0)
    centre, width = np.sum(data.centres / data.widths**2) / precision, precision**-0.5
    ends = np.arcsinh((np.array([-prior.reach, prior.reach]) - centre) / width)
    t, log_weights = quadrature(*ends, 0.1)
    means = centre + width * np.sinh(t)
    return means, log_weights + np.log(width * np.cosh(t)) + prior.log_density(means)


def _given_scale(
    form: str, data: Peak, prior: Prior, means: np.ndarray, scale: float
) -> np.ndarray:
    """ln Z at each mean, with the members integrated out."""
    means, total = means[:, None], np.hypot(data.widths, scale)
    if form == "funnel":
        return len(total) * prior.log_overlap(means[:, 0], scale)
    logs = log_normal(data.centres, means, total)
    if form == "centred":
        shrunk = means + (data.centres - means) * (scale / total) ** 2
        logs += prior.log_overlap(shrunk, data.widths * scale / total)
    return logs.sum(1)


def hierarchy(rng: np.random.Generator, dimension: int, prior: Prior) -> Draft:
    form = str(rng.choice(["centred", "non-centred", "funnel"], p=[0.4, 0.4, 0.2]))
    has_mean = bool(dimension > 2 and form != "funnel" and rng.random() < 0.8)
    count, typical = dimension - 1 - has_mean, log_uniform(rng, 0.03, 0.2)
    scale_prior = Prior.of_deviation(prior.uniform, rng.uniform(0.5, 1.5))
    scale = min(typical * math.exp(0.7 * scale_prior.draw(rng)), 0.3)
    members = has_mean * 0.5 * prior.draw(rng) + scale * rng.normal(size=count)
    # Precise data make the neck in a non-centred model, and vague data in a centred one.
    errors = scale * log_uniform(rng, 0.1, 3) * log_uniform(rng, 0.5, 2, count)
    data = Peak(members + errors * rng.normal(size=count), errors)

    means, mean_weights = _mean_nodes(data, prior) if has_mean else (np.zeros(1), np.zeros(1))
    logs, scale_weights = scale_prior.nodes(-np.inf, np.inf, min(0.1, 0.5 / math.sqrt(count)))
    grid = [_given_scale(form, data, prior, means, typical * math.exp(log)) for log in logs]
    log_evidence = special.logsumexp(np.array(grid) + scale_weights[:, None] + mean_weights)

    members = sj.Normal(shape=count) if form == "non-centred" else prior.distribution(count)
    priors = {"log_scale": scale_prior.distribution(), "members": members}
    priors |= {"mean": prior.distribution()} if has_mean else {}
    likelihood, args = {
        "centred": (centred_log_likelihood, (typical, data)),
        "non-centred": (non_centred_log_likelihood, (typical, data)),
        "funnel": (funnel_log_likelihood, (typical,)),
    }[form]
    return Draft(form + "-with-mean" * has_mean, likelihood, priors, args, log_evidence)
