"""The reference problems: their exact answers belong to their likelihoods."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from bench import public_data
from semis_jax.applications import problems


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("eggbox", 235.85594),
        ("shells-2", -1.74564),
        ("shells-10", -14.59049),
        ("shells-30", -60.12777),
        ("loggamma-20", -81.88689),
        ("funnel-10", -43.8203),
        ("banana-10", -31.7805),
    ],
)
def test_computed_answers_match_known_ones(name, published):
    assert problems.problem(name).log_evidence == pytest.approx(published, abs=5e-5)


@pytest.mark.parametrize(
    "name", ["eggbox", "shells-2", "loggamma-2", "gauss-2", "funnel-2", "banana-2"]
)
def test_a_grid_over_the_model_gives_the_exact_answer(name):
    problem = problems.problem(name)
    line, step = np.linspace(-4.5, 4.5, 1801, retstep=True)
    if name == "funnel-2":  # whose neck is narrower than that grid
        line, step = np.linspace(-0.4, 0.4, 1801, retstep=True)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    values = jax.jit(jax.vmap(problem.model.log_likelihood_at))(grid) - 0.5 * (grid**2).sum(1)
    found = special.logsumexp(values) + np.log(step**2 / (2 * np.pi))
    assert found == pytest.approx(problem.log_evidence, abs=2e-3)


@pytest.mark.parametrize("dimension", [5, 20])
def test_loggamma_is_the_product_of_its_marginals(dimension):
    x = np.random.default_rng(0).normal(10, 1, dimension)
    densities = [problems.loggamma_density(dimension, i, x[i]) for i in range(dimension)]
    assert problems.loggamma_log_likelihood(x) == pytest.approx(np.log(densities).sum())
    rise = np.diff(problems.loggamma_cdf(dimension, 0, [x[0] - 1e-5, x[0] + 1e-5]))[0]
    assert rise / 2e-5 == pytest.approx(densities[0])


@pytest.mark.parametrize("name", ["egg", "shells", "shells-1", "banana-3", "gauss-x"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(ValueError, match="dimension"):
        problems.problem(name)


def test_keplers_equation_is_solved_to_rounding():
    mean, e = np.meshgrid(np.linspace(-3.14, 3.14, 200), np.linspace(0, 0.999, 50))
    sine, cosine = jax.jit(public_data.eccentric_anomaly)(mean + 4 * np.pi, e)
    np.testing.assert_allclose(np.arctan2(sine, cosine) - e * sine, mean, atol=1e-12)


needs_data = pytest.mark.skipif(
    not public_data.DEFAULT_FOLDER.is_dir(), reason="the folder of public data is absent"
)


@needs_data
@pytest.mark.parametrize(
    ("name", "published"), [("radiata-1", -310.12829), ("radiata-2", -301.7046)]
)
def test_radiatas_closed_form(name, published):
    assert public_data.public_problem(name).log_evidence == pytest.approx(published, abs=1e-5)


@needs_data
@pytest.mark.parametrize("name", ["radiata-1", "pima-1", "pima-2"])
def test_importance_sampling_gives_the_reference(name):
    problem, count = public_data.public_problem(name), 20_000

    def log_joint(u):
        return problem.model.log_likelihood_at(u) + jax.scipy.stats.norm.logpdf(u).sum()

    derivatives = jax.jit(lambda u: (jax.grad(log_joint)(u), jax.hessian(log_joint)(u)))
    mode = np.zeros(problem.model.dimension)
    for _ in range(30):
        slope, curvature = derivatives(mode)
        mode -= 0.5 * np.linalg.solve(curvature, slope)
    proposal = stats.multivariate_t(mode, -np.linalg.inv(curvature), df=8, seed=0)
    draws = proposal.rvs(count)
    log_weights = jax.lax.map(log_joint, draws, batch_size=1000) - proposal.logpdf(draws)
    ratios = np.exp(log_weights - problem.log_evidence)
    assert abs(ratios.mean() - 1) < 4 * np.hypot(ratios.std() / count**0.5, problem.reference_error)
    assert ratios.std() < 1
