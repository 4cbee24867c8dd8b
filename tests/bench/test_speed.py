"""The speed benchmark's bookkeeping, with stand-ins for the samplers. Nothing is timed."""

import math
import threading

import numpy as np
import pytest
from scipy import stats

from bench.speed import page as speed_page
from bench.speed import study as speed
from bench.speed.cases import Case
from bench.speed.nuts_bridge import bridge
from bench.speed.reach import Cost, Rung, reach, summarise
from bench.store import store_run

CASE = Case("dynesty", "eggbox", 0)


def hang_in_second_run(case, plan, pipe):
    pipe.send("ready")
    pipe.send({"seconds": 0.5})
    threading.Event().wait()


def crash(case, plan, pipe):
    raise SystemExit(1)


@pytest.mark.slow
def test_a_time_out_and_a_crash_are_recorded_as_such():
    plan = speed.Plan(run_seconds=2)
    hung = list(speed.records(CASE, plan, hang_in_second_run))
    assert hung == [{"seconds": 0.5}, {"failure": "timed out at 2 s"}]
    assert list(speed.records(CASE, plan, crash)) == [{"failure": "crashed"}]


def slow_to_start(case, plan, pipe):
    for message in ("ready", {"seconds": 100.0}, {"seconds": 1.0}, {"seconds": 1.0}):
        pipe.send(message)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "seconds"), [("jaxns", [100, 1]), ("nautilus", [100])])
def test_a_long_compile_is_followed_by_a_warm_run(sampler, seconds):
    runs = speed.records(CASE._replace(sampler=sampler), speed.Plan(), slow_to_start)
    assert [run["seconds"] for run in runs] == seconds


def rungs(*errors):
    """Each takes four times as long as the last, and 10 seconds to compile."""
    return [Rung(20, 0.0, e, Cost(4**i, 10 + 4**i, 1000 * 4**i)) for i, e in enumerate(errors)]


@pytest.mark.parametrize(
    ("errors", "warm", "extrapolated"),
    [
        ((0.01,), 1, False),
        ((0.04, 0.01), 2, False),
        ((0.01, 0.04, 0.01), 8, False),  # a lucky low rung doesn't count
        ((math.inf, 0.01), 4, False),
        ((0.4, 0.2), 400, True),
    ],
)
def test_the_cost_is_read_between_rungs_or_beyond_the_last(errors, warm, extrapolated):
    found = reach(rungs(*errors), 0.02)
    assert (found.cost.warm, found.extrapolated) == (pytest.approx(warm), extrapolated)


def test_compiling_is_not_multiplied_out():
    assert reach(rungs(0.2), 0.02).cost == pytest.approx((100, 110, 100_000))


@pytest.mark.parametrize("errors", [(), (0.5, 0.45, 0.5), (3.0,)])
def test_an_error_that_does_not_fall_is_not_extrapolated(errors):
    assert reach(rungs(*errors), 0.02) is None


def run(miss, seconds=1.0, stated=None):
    about = {"calls": 1000, "machine": "a machine", "version": "1"}
    return about | {"miss": miss, "seconds": seconds, "stated_error": stated}


def test_a_few_runs_are_taken_at_their_word_unless_they_belie_it():
    assert summarise([run(0.001, stated=0.05)]).rmse == 0.05
    assert summarise([run(0.3, stated=0.05)]).rmse == 0.3
    assert summarise([run(0.001, stated=0.05)] * 5).rmse == pytest.approx(0.001)


def test_the_lead_is_over_the_best_peer_of_each_kind(tmp_path):
    ladders = {
        "semis": [run(0.01, 15.0), run(-0.01, 2.0)],
        "nuts-bridge": [run(0.01, 30.0), run(-0.01, 1.0)],
        "jaxns": [run(0.04, 5.0) | {"calls": 100}, run(-0.04, 2.0) | {"calls": 100}],
        "dynesty": [{"failure": "timed out at 9 s"}],
    }
    for sampler, runs in ladders.items():
        for record in runs:
            store_run(Case(sampler, "eggbox", 0).path(tmp_path), record)
    speed_page.write_tables(tmp_path / "speed.md", tmp_path)
    page = (tmp_path / "speed.md").read_text()
    assert "| 2 | 15 | 1k | 0.5× nuts-bridge | *0.73×* jaxns | *0.4×* jaxns |" in page
    assert "| eggbox | dynesty | – | – | – | – | – | – | no run ended |" in page


def test_a_budgets_wrong_runs_count_only_where_they_are_marked_reliable(tmp_path):
    for miss, reliable in ((0.0, True), (2.0, True), (2.0, False), (0.0, False)):
        record = run(miss, stated=0.1) | {"reliable": reliable}
        store_run(Case("semis-budget", "spike", 0).path(tmp_path), record)
    assert list(speed_page.budget_rows(tmp_path)) == [["spike", "16k", "1.4", "2 of 4", 1]]


def test_the_peers_bridge_finds_a_known_constant():
    count, random = 4000, np.random.default_rng(0)
    points = random.normal(0, [[1.0], [1.3]], (2, count))
    ratios = 7 + stats.norm.logpdf(points) - stats.norm.logpdf(points, 0, 1.3)
    # Plain importance sampling, which the bridge betters, has a relative variance of 0.095 a draw.
    assert float(bridge(*ratios)) == pytest.approx(7, abs=4 * math.sqrt(0.095 / count))


def test_a_missing_peer_is_named(monkeypatch, capsys):
    monkeypatch.setitem(speed.PACKAGES, "jaxns", "no-such-sampler")
    with pytest.raises(SystemExit):
        speed.main(["--samplers", "jaxns"])
    assert "no-such-sampler not found" in capsys.readouterr().err
