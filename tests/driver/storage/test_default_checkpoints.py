"""The default method goes on from a checkpoint of any version, and from one of another layout."""

import dataclasses
import shutil

import numpy as np
import pytest
from driver_support import (
    CURVED_LOG_EVIDENCE,
    after_each_step,
    assert_same,
    interrupt_after,
    make_curved_model,
)
from script_fixtures import (
    CURVED_METHOD,
    DATA,
    FRUGAL_METHOD,
    WIDE_METHOD,
    make_numpy_model,
    make_wide_model,
)

import semis_jax as sj
from semis_jax.maths.proposals import families
from semis_jax.maths.proposals.marginal import Marginal
from semis_jax.methods.default.recovery import RECORD
from semis_jax.methods.flags import WARNINGS, Flag

FURTHER = sj.SeMIS(target_error=0.001, min_ess=300)
every_version = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def stored(path, version, name):
    shutil.copy(DATA / f"checkpoint-{version}-curved-{name}.npz", path)
    with np.load(path) as members:
        return dict(members)


def kept_rounds(members):
    kept = members["state/course/kept" if members["format_version"] == 1 else "state/history/kept"]
    assert kept > 0
    return kept


def resume(path, method=CURVED_METHOD):
    steps = []
    with after_each_step(steps.append):
        result = sj.run(0, make_curved_model(), method, checkpoint=path)
    assert result.reliable and result.levels.calls.sum() == result.num_calls
    assert abs(result.log_evidence - CURVED_LOG_EVIDENCE) < 4 * result.log_evidence_error
    return result, len(steps)


def test_a_finished_run_of_version_1_gives_the_result_that_it_gave_then(path):
    stored(path, 1, "finished")
    result, steps = resume(path)
    assert steps == 0
    then = sj.load(DATA / "result-1-curved.npz")
    warnings = (*then.warnings, WARNINGS[Flag.SHORT_SEARCH])  # its budget was small
    assert_same(result, dataclasses.replace(then, warnings=warnings), rtol=1e-12)


def test_a_finished_run_of_version_2_gives_the_result_that_it_holds(path):
    members = stored(path, 2, "finished")
    result, steps = resume(path)
    assert steps == 0 and result.log_evidence == members["results/0/log_evidence"]


@every_version
def test_a_finished_run_goes_further(path, version):
    members = stored(path, version, "finished")
    with interrupt_after(1), pytest.raises(KeyboardInterrupt):
        sj.run(0, make_curved_model(), FURTHER, checkpoint=path)
    with np.load(path) as later:
        assert later["state/history/kept"] == kept_rounds(members) + 1
    assert resume(path, FURTHER)[0].log_evidence_error <= 0.001


def test_a_run_of_version_1_keeps_its_proposal_and_its_rounds(path):
    """It had kept two rounds, and its budget allows two more."""
    members = stored(path, 1, "rounds")
    result, steps = resume(path)
    assert steps == 2 and result.num_calls > members["state/status/tally/calls"]
    assert result.log_evidence_error < 0.85 * members["state/status/log_evidence_error"]


def test_the_record_alone_keeps_the_calls_the_ladder_and_the_particles(path):
    members = stored(path, 2, "rounds")
    lasting = tuple(f"state/{start}" for start in RECORD)
    np.savez(
        path, **{k: x for k, x in members.items() if k.startswith(lasting) or k[:6] != "state/"}
    )
    result, _ = resume(path, sj.SeMIS(min_ess=300))
    count = members["state/status/num_levels"]
    np.testing.assert_array_equal(
        result.levels.calls[:count], members["state/levels/calls"][:count]
    )
    assert np.all(result.levels.power[count:] == 1)
    assert result.log_evidence_sis == members["state/tempering/log_evidence"]


def test_a_file_without_the_whole_record_is_refused_and_left_alone(path):
    members = stored(path, 2, "rounds")
    del members["state/tempering/temperature/power"]
    np.savez(path, **members)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="can't continue"):
        resume(path)
    assert path.read_bytes() == content


@pytest.mark.slow
def test_a_run_stopped_after_every_step_ends_on_the_same_bits(path, precision):
    alone, steps = resume(None)
    for _ in range(steps):
        with interrupt_after(1), pytest.raises(KeyboardInterrupt):
            sj.run(0, make_curved_model(), CURVED_METHOD, checkpoint=path)
    assert_same(resume(path)[0], alone)


@every_version
@pytest.mark.parametrize("change", ["added", "removed"])
def test_a_change_to_the_families_keeps_the_rounds(path, monkeypatch, version, change):
    class Added(Marginal):
        pass

    first, *rest = families.FAMILIES
    changed = (first, Added, *rest) if change == "added" else (first,)
    monkeypatch.setattr(families, "FAMILIES", changed)
    members = stored(path, version, "finished")
    with interrupt_after(1), pytest.raises(KeyboardInterrupt):
        sj.run(0, make_curved_model(), FURTHER, checkpoint=path)
    with np.load(path) as later:
        assert later["state/history/kept"] == kept_rounds(members) + 1
        uses_student = change == "removed"
        assert (later["state/watch/checks/acceptance"] < 0.7) == uses_student


@pytest.mark.slow
def test_a_wide_run_of_version_2_goes_on(path):
    shutil.copy(DATA / "checkpoint-2-wide.npz", path)
    steps = []
    with after_each_step(steps.append):
        result = sj.run(0, make_wide_model(), WIDE_METHOD, checkpoint=path)
    assert result.reliable and result.levels.calls.sum() == result.num_calls
    assert abs(result.log_evidence + 257 / 2 * np.log(1.02)) < 4 * result.log_evidence_error
    with after_each_step(lambda _: steps.append(0)):
        sj.run(0, make_wide_model(), WIDE_METHOD)
    assert steps.count(0) == max(steps) + 2


@pytest.mark.slow
def test_a_frugal_run_of_version_2_goes_on_with_its_blobs(path):
    shutil.copy(DATA / "checkpoint-2-frugal.npz", path)
    resumed, whole = [], []
    with after_each_step(resumed.append):
        result = sj.run(0, make_numpy_model(), FRUGAL_METHOD, checkpoint=path)
    assert result.reliable and result.levels.calls.sum() == result.num_calls
    assert abs(result.log_evidence + np.log(5)) < 4 * result.log_evidence_error
    np.testing.assert_array_equal(result.samples["size"], np.abs(result.samples["x"]).max(axis=1))
    with after_each_step(whole.append):
        sj.run(0, make_numpy_model(), FRUGAL_METHOD)
    assert len(resumed) < len(whole)
