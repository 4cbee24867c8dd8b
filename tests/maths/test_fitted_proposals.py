"""The fitted proposal is normalised, its draws follow its density, and it finds its own shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from semis_jax.maths.proposals.fitting import Pool, fit_mixture
from semis_jax.maths.proposals.mixture import draw, first_mixture, log_density, normals_per_draw
from semis_jax.maths.proposals.student import unit_student
from semis_jax.maths.variates import NORMALS_PER_CHI_SQUARE, chi_square

SIZE, DRAWS = 4096, 40_000
CENTRES = np.array([[-8.0, 0, 0], [0, 6, 0], [7, 0, -5], [0, -7, 4], [9, 9, 9]])
WIDTHS = np.array([1.0, 0.5, 0.2, 1.0, 0.05])


def clusters(random):
    labels = random.integers(5, size=SIZE)
    points = CENTRES[labels] + WIDTHS[labels, None] * random.normal(size=(SIZE, 3))

    def density(x):
        terms = stats.norm.logpdf(x[:, None], CENTRES, WIDTHS[:, None]).sum(axis=-1)
        return special.logsumexp(terms, axis=1) - np.log(5)

    return points, density


def curved_funnel(random):
    """The coordinate that the others depend on comes last."""
    parent, first, second = random.normal(size=(3, SIZE))
    points = np.stack([parent**2 + 0.1 * first, np.exp(parent) * second, parent], axis=1)

    def density(x):
        means = np.stack([x[:, 2] ** 2, 0 * x[:, 2], 0 * x[:, 2]], axis=1)
        widths = np.stack(
            [0.1 + 0 * x[:, 2], np.exp(x[:, 2].clip(-99, 99)), 1 + 0 * x[:, 2]], axis=1
        )
        return stats.norm.logpdf(x, means, widths).sum(axis=1)

    return points, density


def skewed(random):
    return random.gumbel(size=(SIZE, 3)), lambda x: stats.gumbel_r.logpdf(x.clip(-99)).sum(axis=1)


def normal(random):
    return random.normal(size=(SIZE, 3)), lambda x: stats.norm.logpdf(x).sum(axis=1)


@jax.jit
def fit_and_draw(points, log_targets, normals):
    pool = Pool(points, jnp.full_like(points, jnp.nan), log_targets, jnp.ones(SIZE))
    mixture = fit_mixture(first_mixture(3, 16), unit_student(3)[0], pool)
    drawn = draw(mixture, normals)
    return mixture, drawn, log_density(mixture, drawn)


@pytest.mark.parametrize(
    "target, counts, feature",
    [
        (normal, [1], None),
        (clusters, range(5, 10), None),
        (curved_funnel, [1, 2], "bent"),
        (skewed, [1, 2], "warped"),
    ],
)
def test_the_fit_finds_the_shape_and_integrates_its_target(target, counts, feature):
    random = np.random.default_rng(0)
    points, density = target(random)
    normals = random.normal(size=(DRAWS, normals_per_draw(3)))
    mixture, drawn, log_proposal = fit_and_draw(points, density(points), normals)
    assert int(mixture.size) in counts
    assert feature is None or getattr(mixture.components, feature)[: mixture.size].all()
    weights = np.exp(density(np.asarray(drawn)) - np.asarray(log_proposal))
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(DRAWS)
    assert weights.std() < 1


@pytest.mark.parametrize("freedom", [3.0, 12.5, 7200.0])
def test_chi_square_draws(freedom):
    normals = np.random.default_rng(1).normal(size=(DRAWS, NORMALS_PER_CHI_SQUARE))
    assert (
        stats.kstest(jax.jit(chi_square)(normals, freedom), stats.chi2(freedom).cdf).pvalue > 1e-3
    )
