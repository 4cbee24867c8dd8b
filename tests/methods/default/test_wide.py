"""`SeMIS()` in many dimensions, against exact answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_right
from driver_support import assert_same, interrupt_after
from jax.scipy.stats import norm
from scipy import special, stats

import semis_jax as sj
from bench.scaling.cases import embedded, hierarchy, inverse
from semis_jax.driver import memory
from semis_jax.maths.kernels.split import Target
from semis_jax.maths.low_rank.form import standard
from semis_jax.maths.point import Point
from semis_jax.methods.contract import DONE
from semis_jax.methods.default import verdict
from semis_jax.methods.default.semis import DENSE_DIMENSIONS
from semis_jax.methods.default.wide import moves, schedule
from semis_jax.methods.default.wide.schedule import Stage
from semis_jax.methods.default.wide.steps import MOST_DENSE_DIMENSIONS
from semis_jax.methods.flags import WARNINGS, Flag
from semis_jax.modelling.staging import stage

NARROW, WIDE = DENSE_DIMENSIONS + 1, MOST_DENSE_DIMENSIONS + 1
QUICK = sj.SeMIS(min_ess=500)


def two_modes(x, centres, widths, log_heights):
    return jax.nn.logsumexp(norm.logpdf(x[:8], centres, widths).sum(axis=1) + log_heights)


def mixture(dimension, distance, width, log_mass):
    """A broad mode of mass 1, and a narrow one."""
    centres, widths = np.full((2, 8), 0.3), np.array([[0.3], [width]])
    centres[:, 0] = -distance / 2, distance / 2
    log_heights = [0, log_mass] - stats.norm.logpdf(centres, 0, np.hypot(1, widths)).sum(axis=1)
    model = sj.Model(
        two_modes, sj.Normal(0.0, 1.0, shape=dimension), (centres, widths, log_heights)
    )
    return model, np.logaddexp(0, log_mass)


@pytest.mark.slow
def test_an_inverse_problem_gives_its_evidence_and_its_posterior(precision):
    _, model, exact = inverse(NARROW)
    result = sj.run(0, model)
    assert_right(result, exact)
    assert result.num_calls < 60_000 and result.ess >= 4000
    operator, readings = map(np.asarray, model.args)
    covariance = np.linalg.inv(np.eye(NARROW) + operator.T @ operator / 0.05**2)
    mean = np.exp(result.log_weights) @ result.samples
    misses = (mean - covariance @ operator.T @ readings / 0.05**2) / np.sqrt(np.diag(covariance))
    assert abs(misses).max() < 4.5 / math.sqrt(result.ess)


@pytest.mark.slow
def test_a_hierarchy_gives_its_evidence():
    _, model, exact = hierarchy(NARROW)
    assert_right(sj.run(0, model, QUICK), exact)


@pytest.mark.slow
def test_skewed_coordinates_take_a_short_ladder():
    model = sj.Model(lambda x: jnp.sum(x - jnp.exp(x)), sj.Normal(0.0, 1.0, shape=NARROW))
    result = sj.run(0, model, QUICK)
    assert_right(
        result, NARROW * math.log(stats.norm.expect(lambda x: np.exp(x - np.exp(x)), ub=9))
    )
    assert result.levels.calls[-1] > 4 * 5120  # a round with no ladder


@pytest.mark.slow
def test_walls_cost_no_short_steps():
    def walled(x):
        return jnp.where((x[:2] > 0).all(), norm.logpdf(x, 0, 0.5).sum(), -jnp.inf)

    result = sj.run(0, sj.Model(walled, sj.Normal(0.0, 1.0, shape=NARROW)), QUICK)
    assert_right(result, NARROW * stats.norm.logpdf(0, 0, math.hypot(1, 0.5)) - math.log(4))
    assert result.num_calls < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("max_calls", [100, 2000, 9000, 30_000])
def test_a_small_budget_is_kept_and_gives_no_wrong_answer(max_calls):
    _, model, exact = inverse(NARROW)
    result = sj.run(0, model, sj.SeMIS(max_calls=max_calls))
    assert result.num_calls <= max_calls
    is_right = abs(result.log_evidence - exact) < 4 * result.log_evidence_error
    assert is_right if result.reliable else result.warnings
    assert result.reliable or max_calls < 30_000
    assert not result.reliable or WARNINGS[Flag.SHORT_SEARCH] in result.warnings


@pytest.mark.slow
def test_a_run_resumes_to_the_same_bits_and_goes_further(tmp_path):
    model, path = hierarchy(NARROW).model, tmp_path / "run"
    with interrupt_after(5), pytest.raises(KeyboardInterrupt):
        sj.run(0, model, QUICK, checkpoint=path)
    result = sj.run(0, model, QUICK, checkpoint=path)
    assert_same(result, sj.run(0, model, QUICK))
    finer = sj.SeMIS(result.log_evidence_error / 1.2, QUICK.min_ess)
    further = sj.run(0, model, finer, checkpoint=path)
    assert further.log_evidence_error <= finer.target_error
    assert further.num_calls < 1.5 * result.num_calls


def test_nothing_grows_as_the_square_of_the_dimension():
    small, large = (memory.footprint(sj.SeMIS(), size).working for size in (3000, 30_000))
    assert large < 10 * small


def test_with_no_gradient_a_dense_run_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda: 2e9)
    model = sj.Model(lambda x: -(jnp.floor(x[0]) ** 2), sj.Normal(0.0, 1.0, shape=2000))
    with pytest.raises(ValueError, match=r"no gradient.*2,000 dimensions would need"):
        sj.run(0, model, QUICK)


@pytest.mark.parametrize("rungs", [0, 1, 6])
def test_paths_up_and_down_a_ladder_each_give_the_evidence(rungs):
    """From a reference that is a little too wide, so that both estimates have a variance."""
    model = stage(sj.Model(lambda x: -0.15 * jnp.sum(x**2), sj.Normal(0.0, 1.0, shape=3)))
    count, exact, keys = 8192, -1.5 * math.log(1.3), np.arange(6, dtype=np.uint32).reshape(3, 2)
    target, ladder = Target(standard(np.zeros(3)), 1.0, 0.0), moves.Ladder(rungs, 1.0)
    gait = moves.Gait(0.8, 1.6, 4, np.ones(count))
    draws = moves.draw(None, model, keys[0], target, np.ones(count)).ends
    posterior = np.random.default_rng(0).normal(size=(count, 3)) / math.sqrt(1.3)
    chains = Point(posterior, -0.15 * np.sum(posterior**2, axis=1), -0.3 * posterior)
    for sign, starts in ((1, draws), (-1, chains)):
        paths = moves.traverse(None, model, keys[sign], target, starts, gait, ladder, sign > 0)
        weights = np.exp(sign * (paths.log_ratios - exact))
        assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.025


def stage_after(history=(), findings=(), checks=()):
    no, yes = np.False_, np.True_
    passed = verdict.unchecked(np.zeros((1, 1))).checks._replace(acceptance=np.float64(0.5))
    kept = schedule.History(*np.array([0, 0, 2, 5, 4, 4, 2, 0]), 1.0, yes, yes, no, no)
    found = schedule.Findings(
        np.int32(0), passed._replace(**dict(checks)), yes, yes, yes, np.float64(99), 0, 0.1, yes
    )
    return schedule.next_stage(kept._replace(**dict(history)), found._replace(**dict(findings)))


RUGGED, STUCK = {"is_rugged": np.True_, "kept": np.int32(0)}, {"remembers": np.True_}


@pytest.mark.parametrize(
    ("history", "findings", "checks", "expected"),
    [
        ({}, {}, {}, DONE),
        ({}, {"reached_goals": np.False_}, {}, Stage.BRIDGE),
        ({}, {"reached_goals": np.False_, "rounds_left": np.float64(0.5)}, {}, DONE),
        ({"kept": np.int32(0), "is_tried": np.False_}, {}, {}, Stage.TRY),
        ({"kept": np.int32(0), "is_settled": np.False_}, {}, {}, Stage.ANNEAL),
        ({}, {}, STUCK, Stage.ANNEAL),
        ({"retries": np.int32(2)}, {}, STUCK, Stage.HAND_OVER),
        ({"retries": np.int32(2)}, {"is_narrow": np.False_}, STUCK, DONE),
        (RUGGED, {}, {}, Stage.HAND_OVER),
        (RUGGED, {"spent_share": 0.6}, {}, Stage.BRIDGE),
        ({"kept": np.int32(0)}, {"rungs": 40}, {}, Stage.HAND_OVER),
        ({"lacks_gradient": np.True_}, {"is_narrow": np.False_}, {}, Stage.HAND_OVER),
    ],
)
def test_the_next_stage(history, findings, checks, expected):
    assert stage_after(history, findings, checks) == expected


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "width"), [(3.0, 0.1), (0.0, 0.02)], ids=["apart", "spike"])
def test_a_second_mode_beyond_a_dense_runs_reach_is_flagged(distance, width):
    result = sj.run(0, mixture(WIDE, distance, width, 0.0)[0], QUICK)
    assert not result.reliable and WARNINGS[Flag.MISSED_PEAK] in result.warnings


@pytest.mark.slow
def test_a_spike_that_no_climb_from_afar_reaches_is_flagged():
    result = sj.run(0, embedded(49, WIDE).model, QUICK)
    assert not result.reliable and WARNINGS[Flag.MISSED_PEAK] in result.warnings


@pytest.mark.slow
def test_a_peak_of_no_account_is_cleared():
    model, exact = mixture(WIDE, 0.0, 0.002, -15.0)
    assert_right(sj.run(0, model, QUICK), exact)


@pytest.mark.slow
def test_two_modes_are_handed_over_to_a_dense_run_which_resumes(tmp_path):
    model, exact = mixture(NARROW, 3.0, 0.2, 0.0)
    with interrupt_after(16), pytest.raises(KeyboardInterrupt):
        sj.run(0, model, QUICK, checkpoint=tmp_path / "run")
    with np.load(tmp_path / "run") as members:
        assert "state/particles/position" in members
    result = sj.run(0, model, QUICK, checkpoint=tmp_path / "run")
    assert_right(result, exact)
    share = np.exp(special.logsumexp(result.log_weights[result.samples[:, 0] > 0]))
    assert abs(share - 0.5) < 4 * 0.5 / math.sqrt(result.ess)


@pytest.mark.long
def test_it_runs_traced_and_in_a_batch():
    _, model, exact = inverse(WIDE, 5)
    value = jax.jit(lambda key: sj.log_evidence(key, model, QUICK, strict=True))(jax.random.key(0))
    assert value == pytest.approx(exact, abs=1e-4)
    for result in sj.run_many(range(2), model, QUICK, batch_size=2):
        assert_right(result, exact)
