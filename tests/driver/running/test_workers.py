"""On a CPU a study uses every core, and its results don't depend on who makes which run."""

import json
import logging
import os
import signal
import time

import jax
import loky
import numpy as np
import pytest
from driver_support import (
    PriorSampling,
    after_each_step,
    assert_same,
    data,
    hearing_ctrl_c,
    log_likelihood,
    make_model,
    stack,
)

import semis_jax as sj
from semis_jax.driver import memory
from semis_jax.driver.running import workers

METHOD, KEYS = PriorSampling(), range(6)
ARGS = stack(*(data(noise=noise) for noise in np.linspace(0.3, 1.5, len(KEYS))))
SCALE = 1.0


@pytest.fixture
def crews(monkeypatch):
    """The crews that studies make. A batch is one run, and there are two cores."""
    made, enter = [], workers.Crew.__enter__
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(memory, "batch_width", lambda *_: 1)
    monkeypatch.setattr(workers.Crew, "__enter__", lambda crew: made.append(crew) or enter(crew))
    return made


def wait_for(crew):
    deadline = time.monotonic() + 120
    while not all(future.done() for future in crew._given.values()):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def patient_study(crews, model, action=lambda steps: None, **options):
    """The caller lets the workers finish after each of its steps. Also gives how many it took."""
    steps = []

    def after_step(count):
        steps.append(count)
        action(count)
        wait_for(crews[-1])

    with after_each_step(after_step):
        return sj.run_many(KEYS, model, METHOD, args=ARGS, **options), len(steps)


def assert_as_alone(study, model):
    alone = sj.run_many(KEYS, model, METHOD, args=ARGS, batch_size=1)
    for first, second in zip(study, alone, strict=True):
        assert_same(first, second)


def steps_of(result):
    return 2 * len(result.levels)


@pytest.mark.slow
def test_workers_make_runs_to_the_same_bits_in_the_callers_precision(crews, precision):
    model = sj.Model(lambda *given: log_likelihood(*given), {"mean": sj.Normal(0, 1, 2)}, data())
    study, steps = patient_study(crews, model)
    assert steps == steps_of(study[0]) and crews[0].count == 1
    assert study[5].positions.dtype == precision
    assert_as_alone(study, model)


def scaled(params, *given):
    return SCALE * log_likelihood(params, *given)


def unsendable(generator):
    return lambda *given: log_likelihood(*given) + 0 * bool(generator)


def calling_back(*given):
    jax.debug.callback(lambda: None)
    return log_likelihood(*given)


@pytest.mark.parametrize("function", [scaled, unsendable(x for x in ()), calling_back])
def test_a_model_that_would_differ_in_a_worker_stays_in_the_caller(
    crews, monkeypatch, caplog, function
):
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    model = sj.Model(function, {"mean": sj.Normal(0.0, 1.0, shape=2)}, data())
    with caplog.at_level(logging.INFO, "semis_jax"):
        study, steps = patient_study(crews, model)
    assert steps == sum(map(steps_of, study)) and "one process" in caplog.text
    assert_as_alone(study, model)


def test_a_workers_death_loses_no_run(crews):
    def kill(steps):
        for worker in crews[0]._pool._processes.copy() if steps == 1 else ():
            os.kill(worker, signal.SIGKILL)

    assert_as_alone(patient_study(crews, make_model(), kill)[0], make_model())


@pytest.mark.slow
def test_a_checkpoint_keeps_runs_that_ended_out_of_order(crews, tmp_path):
    def interrupt(steps):
        if steps == 2:
            signal.raise_signal(signal.SIGINT)

    with hearing_ctrl_c(), pytest.raises(KeyboardInterrupt):
        patient_study(crews, make_model(), interrupt, checkpoint=tmp_path / "study")
    with np.load(tmp_path / "study") as members:
        header = json.loads(str(members["header"]))
    assert header["under_way"] == [0] and header["ended"] == [1, 2]
    study = sj.run_many(KEYS, make_model(), METHOD, args=ARGS, checkpoint=tmp_path / "study")
    assert_as_alone(study, make_model())
