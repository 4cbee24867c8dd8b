"""`merge`: the pool's error is true, and runs that disagree are caught."""

import numpy as np
import pytest
from driver_support import make_result

import semis_jax as sj


def runs(values, errors, **fields):
    return [
        make_result(
            {"x": np.full(2, float(index))},
            log_evidence=value,
            log_evidence_error=error,
            keys=np.array([[0, index]], np.uint32),
            **fields,
        )
        for index, (value, error) in enumerate(np.broadcast(values, errors))
    ]


def test_the_pool_averages_the_evidence_and_weighs_samples_by_it():
    pool = sj.merge(runs(np.log([1.0, 1.1]) - 1e4, 0.1))
    assert pool.log_evidence == pytest.approx(np.log(1.05) - 1e4, abs=1e-9)
    assert pool.log_evidence_error == pytest.approx(0.1 / np.sqrt(2), rel=0.01)
    np.testing.assert_allclose(np.exp(pool.log_weights), np.repeat([1.0, 1.1], 2) / 4.2)
    assert pool.samples["x"].tolist() == [0, 0, 1, 1]
    assert pool.reliable and pool.num_calls == 2000 and pool.ess == pytest.approx(4, rel=0.01)


def test_a_precise_run_outweighs_a_rough_one_of_other_settings():
    rough, precise = runs(0.5, 0.5, method="SuS")[0], runs([0.0, 0.0], 0.01)[1]
    pool = sj.merge([rough, precise])
    assert abs(pool.log_evidence) < 0.001 and pool.log_evidence_error < 0.01 and pool.reliable


@pytest.mark.parametrize("error", [0.02, 0.7])
def test_the_pooled_error_is_true_and_the_verdict_seldom_cries_wolf(error):
    values = np.random.default_rng(0).normal(-(error**2) / 2, error, (200, 20))  # Z is unbiased
    pools = [sj.merge(runs(row, error)) for row in values]
    scores = np.array([pool.log_evidence / pool.log_evidence_error for pool in pools])
    assert abs(np.mean(scores**2) - 1) < 4 * np.sqrt(2 / 200)
    assert all(pool.reliable for pool in pools)


def test_runs_that_disagree_make_the_pool_unreliable():
    pool = sj.merge(runs([0.0, 0.01, 0.2], 0.02))
    assert not pool.reliable and "disagree" in pool.warnings[0]
    assert pool.log_evidence_error > 0.05


def test_an_unreliable_run_passes_on_its_warning():
    good, bad = runs(0.0, 0.1)[0], runs([0, 0], 0.1, reliable=False, warnings=("Stuck.",))[1]
    pool = sj.merge([good, bad])
    assert not pool.reliable and pool.warnings == ("Stuck.",)


def test_exact_runs_merge():
    pool = sj.merge(runs([2.0, 2.0], 0.0))
    assert pool.reliable and pool.log_evidence == 2.0 and pool.log_evidence_error < 1e-12


def test_what_cannot_be_pooled_is_refused():
    first, second, failed = runs([0.0, 0.0, np.nan], 0.1)
    for results, cause in [
        ([], "one or more results"),
        ([first, first], "same key"),
        ([sj.merge([first, second]), second], "same key"),
        ([second, make_result({"y": np.zeros(2)})], "different parameters"),
        ([first, failed], "Result 1 has no evidence"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sj.merge(results)
