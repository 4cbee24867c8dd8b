"""`run_many`: a batched run is the single run, and one run's failure is its own."""

import jax
import numpy as np
import pytest
from driver_support import (
    PriorSampling,
    after_each_step,
    assert_same,
    data,
    interrupt_after,
    log_likelihood,
    make_model,
    stack,
)

import semis_jax as sj
from bench.scaling.counts import counting
from semis_jax.driver import memory

METHOD = PriorSampling()


def test_batched_runs_are_the_single_runs_whatever_their_length():
    keys, noises = jax.random.split(jax.random.key(0), 7), np.linspace(0.3, 1.5, 7)
    args = stack(*(data(noise=noise) for noise in noises))
    study = sj.run_many(keys, make_model(), METHOD, args=args, batch_size=3)
    assert len(set(study.num_calls)) > 3
    for key, noise, result in zip(keys, noises, study, strict=True):
        assert_same(result, sj.run(key, make_model(noise=noise), METHOD), rtol=1e-9)


@pytest.mark.slow
def test_lanes_are_refilled_while_a_long_run_goes_on_and_such_a_batch_resumes(tmp_path):
    args, steps = stack(*(data(noise=noise) for noise in [0.15, *[1.5] * 5])), []
    options = {"args": args, "batch_size": 2}
    with after_each_step(steps.append):
        study = sj.run_many(range(6), make_model(), METHOD, **options)
    assert len(steps) == 2 * len(study[0].levels)
    with interrupt_after(9), pytest.raises(KeyboardInterrupt):
        sj.run_many(range(6), make_model(), METHOD, checkpoint=tmp_path / "study", **options)
    resumed = sj.run_many(range(6), make_model(), METHOD, checkpoint=tmp_path / "study", **options)
    for first, second in zip(study, resumed, strict=True):
        assert_same(first, second)


@pytest.mark.slow
def test_in_groups_a_batch_computes_little_for_runs_that_have_ended(monkeypatch):
    computed, wasted = [], {}
    model = sj.Model(
        counting(log_likelihood, computed), {"mean": sj.Normal(0.0, 1.0, shape=2)}, data()
    )
    args = stack(*(data(noise=noise) for noise in [0.2, 0.2, *[1.5] * 4]))
    for group in (1, 2, 6):
        monkeypatch.setattr(memory, "group_width", lambda *_, group=group: group)
        computed.clear()
        study = sj.run_many(range(6), model, PriorSampling(0.05), args=args, batch_size=6)
        wasted[group] = sum(computed) / study.num_calls.sum() - 1
    assert wasted[1] == 0 and wasted[2] < 0.2 and wasted[6] > 1


def test_a_study_is_a_sequence_with_arrays_of_its_scalars():
    study = sj.run_many(range(3), make_model(), METHOD)
    assert study.log_evidence.tolist() == [result.log_evidence for result in study]
    assert study.reliable.dtype == bool and study.num_calls.shape == (3,)
    assert study[1:].log_evidence.tolist() == study.log_evidence[1:].tolist()
    assert_same(study[-1], sj.run(2, make_model(), METHOD), rtol=1e-9)
    with pytest.raises(AttributeError, match="index it"):
        _ = study.samples


def test_a_failure_is_that_runs_warning_and_leaves_the_others_whole():
    sets = (data(edge=1.0, beyond=np.nan), data(), data(edge=-np.inf, beyond=-np.inf))
    method = PriorSampling(max_calls=5000)
    study = sj.run_many(range(3), make_model(), method, args=stack(*sets))
    assert study.reliable.tolist() == [False, True, False]
    assert np.isnan(study.log_evidence[[0, 2]]).all()
    assert "NaN at mean = " in study[0].warnings[0] and "All 5000 points" in study[2].warnings[0]
    assert_same(study[1], sj.run(1, make_model(), method), rtol=1e-9)
    assert "NOT reliable" in study[0].summary()
    with pytest.raises(ValueError, match=r"no samples.*NaN"):
        study[0].posterior(0, 10)


def test_a_numpy_likelihood_wastes_no_call_and_its_exception_fails_one_run(tmp_path):
    calls = []

    def solver(x, width):
        if width < 0:
            raise ArithmeticError("no convergence")
        calls.append(width)
        return -0.5 * (x / width) ** 2

    model = sj.Model.from_numpy(solver, sj.Normal(0.0, 1.0), args=(1.0,))
    calls.clear()
    study = sj.run_many(range(3), model, METHOD, args=(np.array([0.2, -1.0, 2.0]),))
    assert [calls.count(0.2), calls.count(2.0)] == study.num_calls[[0, 2]].tolist()
    assert study.reliable.tolist() == [True, False, True]
    assert "ArithmeticError: no convergence" in study[1].warnings[0]
    for _ in range(2):  # the checkpoint probes the first data set, which raises
        args, path = (np.array([-1.0, 2.0]),), tmp_path / "study"
        kept = sj.run_many(range(1, 3), model, METHOD, args=args, checkpoint=path)
        assert_same(kept[1], study[2])
    with pytest.raises(ArithmeticError, match="no convergence"):
        sj.run_many(range(2), model, METHOD, args=(np.array([-1.0, -1.0]),))


@pytest.mark.parametrize(
    ("keys", "args", "cause"),
    [
        (0, None, "one key for each run"),
        (np.zeros(2, np.uint32), None, "one key for each run"),
        ([], None, "one key for each run"),
        (range(3), stack(data(), data()), "leading axis of 3"),
        (range(2), data(), "leading axis of 2"),
        (range(2), stack(data(), data())[:2], "args has 2 items, but the model has 4"),
    ],
)
def test_bad_input_is_named(keys, args, cause):
    with pytest.raises(ValueError, match=cause):
        sj.run_many(keys, make_model(), METHOD, args=args)


def test_large_runs_are_batched_narrowly_and_results_that_cannot_fit_are_refused():
    large = PriorSampling(num_samples=50_000_000)
    assert memory.batch_width(large, 2, 1000, devices=1) == 1
    assert memory.batch_width(METHOD, 2, 1000, devices=1) > 8
    with pytest.raises(ValueError, match=r"100,000 runs would need.*number of keys"):
        sj.run_many(range(100_000), make_model(), PriorSampling(num_samples=5_000_000))
