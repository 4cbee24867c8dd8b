"""Multilevel models, which the core follows by a warp, against exact answers."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from driver_support import assert_same, interrupt_after
from jax.scipy.stats import norm
from scipy import special, stats
from stages import stages_of

import semis_jax as sj
from bench.statistical import models

pytestmark = pytest.mark.slow

SPREADS = np.geomspace(0.01, 10, 8001)[1::2]
SPREAD = sj.LogUniform(0.01, 10.0)


def observations(count, noise, spread):
    """One of each group; and ln L at each of `SPREADS`, with the effects integrated out."""
    y = np.random.default_rng(0).normal(0, np.hypot(noise, spread), count)
    return y, stats.norm.logpdf(y, 0, np.hypot(noise, SPREADS)[:, None]).sum(axis=1)


def log_mean(logs):
    return special.logsumexp(logs) - np.log(len(logs))


def groups(count, noise=0.3, spread=1.0, extra=lambda point: 0.0):
    y, logs = observations(count, noise, spread)

    def log_likelihood(point):
        return norm.logpdf(y, point["spread"] * point["z"], noise).sum() + extra(point)

    prior = {"spread": SPREAD, "z": sj.Normal(shape=count), "free": sj.Normal(shape=2)}
    return sj.Model(log_likelihood, prior), logs


def test_groups_with_much_data_end_in_the_core_with_true_errors_and_the_right_spread(caplog):
    model, logs = groups(30)
    results, stages = zip(*(stages_of(caplog, key, model) for key in range(12)), strict=True)
    assert "WARP" in stages[0] and "REMEDIES" not in stages[-1]  # the last has those of all
    assert all(each.reliable and each.num_calls < 80_000 for each in results)
    scores = [(each.log_evidence - log_mean(logs)) / each.log_evidence_error for each in results]
    assert stats.chi2.cdf(np.square(scores).sum(), len(scores)) < 0.9995
    shares = special.softmax(logs)
    mean, variance = shares @ SPREADS, np.cov(SPREADS, aweights=shares, bias=True)
    for each in results:
        miss = np.exp(each.log_weights) @ each.samples["spread"] - mean
        assert abs(miss) < 4.5 * np.sqrt(variance / each.ess)


def test_a_series_with_two_scales(caplog, precision):
    design, random = np.tril(np.ones((60, 60))), np.random.default_rng(0)
    case = models.random_effects(
        design, design @ random.normal(0, 0.3, 60) + random.normal(size=60)
    )
    result, stages = stages_of(caplog, 0, case.model(has_gradient=True))
    assert_right(result, case.log_evidence)
    assert "WARP" in stages and "REMEDIES" not in stages


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_spread_that_may_be_nil_is_followed_over_its_decades(is_centred):
    """Centred, the effects' width falls a hundredfold along mass that is nearly even."""
    y, logs = observations(300, 2.0, 0.5)

    def centred(point):
        effects = norm.logpdf(point["z"], 0, point["spread"]) - norm.logpdf(point["z"], 0, 3)
        return jnp.sum(norm.logpdf(y, point["z"], 2.0) + effects)

    model = sj.Model(centred, {"spread": SPREAD, "z": sj.Normal(0.0, 3.0, shape=300)})
    result = sj.run(0, model if is_centred else groups(300, 2.0, 0.5)[0])
    assert_right(result, log_mean(logs))
    assert result.num_calls < 500_000


def runs_beside_a_spike(caplog):
    """Half of Z is in a narrow mode of two other coordinates, whose basin is 0.4% of their prior.

    For each key: whether the core met that mode, and whether the run is right or says it isn't.
    """

    def two_peaks(point):
        broad, narrow = norm.logpdf(point["free"], 1, 0.2), norm.logpdf(point["free"], -1, 0.01)
        return jnp.logaddexp(broad.sum(), narrow.sum())

    model, logs = groups(30, extra=two_peaks)
    masses = 2 * stats.norm.logpdf(1, 0, np.hypot(1, [0.2, 0.01]))
    for key in range(20):
        caplog.clear()
        result = stages_of(caplog, key, model)[0]
        miss = result.log_evidence - log_mean(logs) - special.logsumexp(masses)
        is_right = abs(miss) < 4 * result.log_evidence_error
        yield "other mass" in caplog.text, is_right or not result.reliable


def test_a_second_mode_that_the_core_meets_beside_a_neck_is_counted_or_flagged(caplog):
    met = (is_honest for was_met, is_honest in runs_beside_a_spike(caplog) if was_met)
    assert list(itertools.islice(met, 2)) == [True, True]


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="The probe misses it on many keys.")
def test_the_core_always_meets_that_mode(caplog):
    assert all(was_met for was_met, _ in runs_beside_a_spike(caplog))


def test_effects_that_are_far_from_normal_are_annealed(caplog):
    """Counts, most of them small, so that each effect's posterior is skewed."""
    random, grid = np.random.default_rng(0), np.linspace(-7, 7, 1401)
    events = random.poisson(np.exp(random.normal(0, 1.1, 200)))
    values, repeats = np.unique(events, return_counts=True)
    logs = [
        repeats @ special.logsumexp(terms + stats.norm.logpdf(grid), axis=1, b=grid[1] - grid[0])
        for spread in SPREADS[4::8]
        for terms in [stats.poisson.logpmf(values[:, None], np.exp(spread * grid))]
    ]

    def log_likelihood(point):
        rates = point["spread"] * point["z"]
        return jnp.sum(events * rates - jnp.exp(rates) - special.gammaln(events + 1))

    model = sj.Model(log_likelihood, {"spread": SPREAD, "z": sj.Normal(shape=200)})
    result, stages = stages_of(caplog, 0, model)
    assert_right(result, log_mean(logs))
    assert "ANNEALED_ROUND" in stages and "REMEDIES" not in stages


def test_a_warped_run_resumes_to_the_same_bits(tmp_path, caplog):
    model, path = groups(30)[0], tmp_path / "run"
    whole, stages = stages_of(caplog, 0, model)
    with interrupt_after(stages.index("WARP") + 3), pytest.raises(KeyboardInterrupt):
        sj.run(0, model, checkpoint=path)
    assert_same(sj.run(0, model, checkpoint=path), whole)


@pytest.mark.parametrize("max_calls", [15_000, 30_000, 60_000])
def test_a_small_budget_is_kept_and_gives_no_wrong_answer(max_calls):
    model, logs = groups(30)
    result = sj.run(0, model, sj.SeMIS(max_calls=max_calls))
    assert result.num_calls <= max_calls and (result.reliable or max_calls < 60_000)
    if result.reliable:
        assert_right(result, log_mean(logs))
