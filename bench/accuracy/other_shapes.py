"""Problems of other shapes than the benchmarks, each with an exact ln Z."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import semis_jax as sj
from semis_jax.applications.problems import Problem

WIDE = 40  # the problems of this dimension share one compiled program


def _log_normal(x, mean, width):
    return jnp.sum(jax.scipy.stats.norm.logpdf(x, mean, width), axis=-1)


def wide_log_likelihood(x, case, log_weights, means, widths):
    def normals():
        return jax.nn.logsumexp(log_weights + _log_normal(x, means, widths))

    def students():
        return jnp.sum(jax.scipy.stats.t.logpdf(x, 2.0, means[0], widths[0]))

    def curves():
        straight, bent = x[::2], x[1::2]
        return _log_normal(straight, 0.0, 0.7) + _log_normal(bent, straight**2, 0.1)

    return jax.lax.switch(case, [normals, students, curves])


def _wide(name, case, weights, means, widths, log_evidence):
    arrays = [np.broadcast_to(values, (3, WIDE)).astype(float) for values in (means, widths)]
    args = (np.int32(case), np.log(np.asarray(weights, float)), *arrays)
    prior = sj.Normal(0.0, 3.0, shape=(WIDE,))
    return Problem(name, sj.Model(wide_log_likelihood, prior, args=args), log_evidence)


def _normals(name, shares, means, widths):
    """Normal peaks whose shares of Z are `shares`, so that Z = 1."""
    means, widths = (np.broadcast_to(values, (3, WIDE)) for values in (means, widths))
    masses = stats.norm.logpdf(means, 0.0, np.hypot(3.0, widths)).sum(axis=1)
    weights = np.log(shares) - masses
    return _wide(name, 0, np.exp(weights - weights.max()), means, widths, -weights.max())


def unequal_modes():
    random = np.random.default_rng(1)
    widths = np.array([[0.20], [0.22], [0.25]]) * random.uniform(0.7, 1.3, (3, WIDE))
    return _normals("unequal-modes", [0.6, 0.3, 0.1], random.normal(0, 2, (3, WIDE)), widths)


def hidden_mode():
    """The narrow peak lies under the broad one's tails at nearly every prior draw."""
    random = np.random.default_rng(11)
    widths = np.array([[0.25], [0.16], [0.25]]) * random.uniform(0.7, 1.3, (3, WIDE))
    means = random.normal(0, 2, (3, WIDE))
    return _normals("hidden-mode", [0.25, 0.5, 0.25], means[[2, 1, 2]], widths[[2, 1, 2]])


def blind_needle():
    """A narrow peak on the side of a broad one, in 4 dimensions and with no gradient to find it."""
    means, widths = np.array([[0.0], [0.3]]), np.array([[0.3], [0.02]])
    masses = 4 * stats.norm.logpdf(means, 0.0, np.hypot(1.0, widths))[:, 0]

    def log_likelihood(x):
        terms = np.log([0.8, 0.2]) - masses + _log_normal(x, means, widths)
        return jax.lax.stop_gradient(jax.nn.logsumexp(terms))

    return Problem("blind-needle", sj.Model(log_likelihood, sj.Normal(0.0, 1.0, shape=4)), 0.0)


def needle():
    """Most of Z is in a peak a tenth as wide as the one that it stands on."""
    means = np.array([[1.0], [1.0], [1.01]])
    return _normals("needle", [0.15, 0.15, 0.7], means, np.array([[0.3], [0.3], [0.03]]))


def heavy_tails():
    means = np.linspace(-2, 2, WIDE)

    def integrand(x, mean):
        return stats.norm.pdf(x, 0, 3) * stats.t.pdf(x, 2, mean, 0.05)

    parts = [integrate.quad(integrand, -30, 30, (m,), points=[m], limit=200)[0] for m in means]
    return _wide("heavy-tails", 1, [1, 1, 1], means, 0.05, np.log(parts).sum())


def curves():
    def integrand(x):
        straight = stats.norm.pdf(x, 0, 3) * stats.norm.pdf(x, 0, 0.7)
        return straight * stats.norm.pdf(x**2, 0, math.hypot(3, 0.1))

    log_evidence = WIDE / 2 * math.log(integrate.quad(integrand, -8, 8)[0])
    return _wide("curves", 2, [1, 1, 1], 0.0, 1.0, log_evidence)


def edge_log_likelihood(params):
    return -jnp.sum(200 * params["edge"]) + _log_normal(params["far"], 12.0, 0.5)


def edges():
    """Twenty parameters piled against their bound, and ten that lie 10 prior deviations out."""
    prior = {"edge": sj.Uniform(0.0, 1.0, shape=(20,)), "far": sj.Normal(0.0, 1.0, shape=(10,))}
    log_evidence = -20 * math.log(200) + 10 * stats.norm.logpdf(12, 0, math.hypot(1, 0.5))
    return Problem("edges", sj.Model(edge_log_likelihood, prior), log_evidence)


def label_log_likelihood(centres, data):
    terms = jax.scipy.stats.norm.logpdf(data[:, None], centres, 0.4)
    return jnp.sum(jax.nn.logsumexp(terms, axis=1) - math.log(len(centres)))


def labels():
    """A mixture's four centres, whose labels give 24 modes. Z sums over all 4^9 allocations."""
    data = np.array([-6.1, -5.8, -6.3, -2.0, 1.9, 2.2, 2.1, 6.0, 6.4])
    members = np.array(list(itertools.product(range(4), repeat=len(data))))[..., None] == range(4)
    counts, totals = members.sum(axis=1), np.einsum("n,ank->ak", data / 0.4**2, members)
    precisions = counts / 0.4**2 + 1 / 5.0**2
    terms = np.sum(totals**2 / precisions - np.log(precisions * 5.0**2), axis=1) / 2
    constant = stats.norm.logpdf(data, 0, 0.4).sum() - len(data) * math.log(4)
    model = sj.Model(label_log_likelihood, sj.Normal(0.0, 5.0, shape=(4,)), args=(data,))
    return Problem("labels", model, special.logsumexp(terms) + constant)


def blind_labels():
    """The same with no gradient."""
    _, model, log_evidence = labels()

    def log_likelihood(centres, data):
        return jax.lax.stop_gradient(label_log_likelihood(centres, data))

    prior = sj.Normal(0.0, 5.0, shape=(4,))
    return Problem("blind-labels", sj.Model(log_likelihood, prior, model.args), log_evidence)


_WIDE = (unequal_modes, hidden_mode, needle, heavy_tails, curves)
BUILDERS = {
    build.__name__.replace("_", "-"): build
    for build in (*_WIDE, blind_needle, edges, labels, blind_labels)
}


def unseen(name):
    return BUILDERS[name]()
