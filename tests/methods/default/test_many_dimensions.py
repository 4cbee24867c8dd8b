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
from semis_jax.driver.running.runners import Single
from semis_jax.methods.contract import with_phase
from semis_jax.methods.default.core.doubting import REMEDIED_DIMENSIONS
from semis_jax.methods.default.core.schedule import Stage
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, MOST_NUMBERS, most_axes
from semis_jax.methods.default.goals import Goals
from semis_jax.methods.default.remedies import state as population
from semis_jax.methods.flags import WARNINGS, Flag

NARROW, WIDE = DENSE_DIMENSIONS + 1, REMEDIED_DIMENSIONS + 1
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
    operator, readings, _ = map(np.asarray, model.args)
    covariance = np.linalg.inv(np.eye(NARROW) + operator.T @ operator / 0.05**2)
    mean = np.exp(result.log_weights) @ result.samples
    misses = (mean - covariance @ operator.T @ readings / 0.05**2) / np.sqrt(np.diag(covariance))
    assert abs(misses).max() < 4.5 / math.sqrt(result.ess)


@pytest.mark.slow
def test_a_hierarchy_gives_its_evidence():
    _, model, exact = hierarchy(NARROW)
    assert_right(sj.run(0, model, QUICK), exact)


@pytest.mark.slow
def test_skewed_coordinates_are_annealed():
    model = sj.Model(lambda x: jnp.sum(x - jnp.exp(x)), sj.Normal(0.0, 1.0, shape=NARROW))
    result = sj.run(0, model, QUICK)
    assert_right(
        result, NARROW * math.log(stats.norm.expect(lambda x: np.exp(x - np.exp(x)), ub=9))
    )
    assert result.levels.calls[-1] > 2 * 17 * 256  # a round with no rungs takes half that


@pytest.mark.slow
def test_walls_cost_no_short_steps():
    def walled(x):
        return jnp.where((x[:2] > 0).all(), norm.logpdf(x, 0, 0.5).sum(), -jnp.inf)

    result = sj.run(0, sj.Model(walled, sj.Normal(0.0, 1.0, shape=NARROW)), QUICK)
    assert_right(result, NARROW * stats.norm.logpdf(0, 0, math.hypot(1, 0.5)) - math.log(4))
    assert result.num_calls < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("max_calls", [100, 2000, 9000, 60_000])
def test_a_small_budget_is_kept_and_gives_no_wrong_answer(max_calls):
    _, model, exact = inverse(NARROW)
    result = sj.run(0, model, sj.SeMIS(max_calls=max_calls))
    assert result.num_calls <= max_calls
    is_right = abs(result.log_evidence - exact) < 4 * result.log_evidence_error
    assert is_right if result.reliable else result.warnings
    assert result.reliable == (max_calls == 60_000)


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
    assert large < 10 * small and 10_000 * most_axes(10_000) <= MOST_NUMBERS


def test_the_remedies_memory_is_foreseen():
    sizes = population.Sizes(4, 64, NARROW, 1000)
    state = population.initial_state(np.zeros(2, np.uint32), Goals(0.02, 1000, 10**6), sizes)
    assert 8 * sizes.numbers == pytest.approx(memory.size_of(state), rel=0.1)


def test_with_no_gradient_remedies_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 2e9)
    model = sj.Model(lambda x: -(jnp.floor(x[0]) ** 2), sj.Normal(0.0, 1.0, shape=2000))
    with pytest.raises(ValueError, match=r"no gradient.*2,000 dimensions would need"):
        sj.run(0, model, QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "width"), [(3.0, 0.1), (0.0, 0.02)], ids=["apart", "spike"])
def test_a_second_mode_beyond_the_remedies_reach_is_flagged(distance, width):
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
@pytest.mark.parametrize("is_handed_over", [False, True])
def test_two_modes_that_the_ladder_keeps_get_their_shares(is_handed_over, monkeypatch):
    """The core's paths are enough for these, so it takes a push to try the remedies on them."""
    model, exact = mixture(NARROW, 3.0, 0.2, 0.0)
    if is_handed_over:
        start = Single.start

        def at_the_remedies(runner):
            state = start(runner)
            return state._replace(status=with_phase(state.status, np.int32(Stage.REMEDIES)))

        monkeypatch.setattr(Single, "start", at_the_remedies)
    result = sj.run(0, model, QUICK)
    assert_right(result, exact)
    share = np.exp(special.logsumexp(result.log_weights[result.samples[:, 0] > 0]))
    assert abs(share - 0.5) < 4 * 0.5 / math.sqrt(result.ess)


@pytest.mark.long
def test_it_runs_traced_and_in_a_batch():
    _, model, exact = inverse(WIDE, 5)
    value = jax.jit(lambda key: sj.log_evidence(key, model, QUICK))(jax.random.key(0))
    assert value == pytest.approx(exact, abs=1e-4)
    for result in sj.run_many(range(2), model, QUICK, batch_size=2):
        assert_right(result, exact)
