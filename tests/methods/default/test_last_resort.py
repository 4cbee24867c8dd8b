"""Annealing from the prior, where no proposal fits, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from driver_support import assert_same, interrupt_after
from scipy import stats
from stages import stages_of

import semis_jax as sj
from bench.statistical import models
from semis_jax.methods.default.remedies import conditions

pytestmark = pytest.mark.slow

ROUGH = sj.SeMIS(target_error=0.1, min_ess=500, frugal=False)


def half_shells(count, width=0.03, radius=1.5):
    """Thin spheres in turned triples of the coordinates, with L zero on half of the prior."""
    turn = stats.ortho_group.rvs(3 * count, random_state=0)

    def log_likelihood(x):
        radii = jnp.linalg.norm((x @ turn).reshape(count, 3), axis=1)
        return jnp.where(x[0] > 0, jax.scipy.stats.norm.logpdf(radii, radius, width).sum(), -np.inf)

    each = stats.norm(radius, width).expect(lambda r: stats.chi.pdf(r, 3))
    return sj.Model(log_likelihood, sj.Normal(shape=3 * count)), count * np.log(each) - np.log(2)


@pytest.fixture
def at_once(monkeypatch):
    """The proposals are given up after their first round."""
    monkeypatch.setattr(conditions, "must_anneal", lambda history, _: history.since_fit > 0)


def clusters():
    y = np.repeat([-4.0, 0.0, 4.0], 2) + np.random.default_rng(0).normal(0, 0.3, 6)
    return models.mixture(y, np.zeros(3), 3.0, 0.3)


def test_a_product_of_thin_shells_comes_to_it_and_is_right(caplog):
    model, exact = half_shells(12)
    result, stages = stages_of(caplog, 0, model, ROUGH)
    assert "ANNEAL" in stages and result.num_calls <= ROUGH.max_calls
    assert_right(result, exact, most_error=0.1)
    # A shell is symmetric about the origin, so x[0] alone has a mean.
    means = np.exp(result.log_weights) @ result.samples
    assert abs(means[1:]).max() < 4.5 / result.ess**0.5 and means[0] > 0.5


@pytest.mark.parametrize("has_gradient", [True, False])
def test_it_counts_every_copy_of_a_posterior_that_is_folded(at_once, caplog, has_gradient):
    case = clusters()
    result, stages = stages_of(caplog, 0, case.model(has_gradient), ROUGH)
    assert "ANNEAL" in stages
    assert_right(result, case.log_evidence, most_error=0.1)
    one = result.relabelled()
    assert (one.samples.std(axis=0) < result.samples.std(axis=0)).all()


def test_a_run_that_is_stopped_on_a_path_goes_on_to_the_same_bits(at_once, caplog, tmp_path):
    model, path = clusters().model(has_gradient=True), tmp_path / "run"
    whole, stages = stages_of(caplog, 0, model, ROUGH)
    with interrupt_after(stages.index("ANNEAL") + 3), pytest.raises(KeyboardInterrupt):
        sj.run(0, model, ROUGH, checkpoint=path)
    assert_same(sj.run(0, model, ROUGH, checkpoint=path), whole)
