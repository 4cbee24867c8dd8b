"""The speed benchmark's bookkeeping, with stand-ins for the samplers. Nothing is timed."""

import json
import threading

import pytest

from bench.speed import page as speed_page
from bench.speed import study as speed
from bench.speed.cases import Case

CASE = Case("dynesty", "eggbox", 3)


def hang_in_second_run(case, seeds, float32, pipe):
    pipe.send("ready")
    pipe.send({"miss": 0.5})
    threading.Event().wait()


def crash(case, seeds, float32, pipe):
    raise SystemExit(1)


def test_a_time_out_and_a_crash_are_recorded_as_such():
    hung = list(speed.records(CASE, range(3), False, 2, hang_in_second_run))
    assert hung == [{"miss": 0.5}, {"failure": "timed out at 2 s"}]
    assert list(speed.records(CASE, range(3), False, 2, crash)) == [{"failure": "crashed"}]


def store(folder, sampler, runs):
    common = {"calls": 1000, "peak_bytes": 10**9, "machine": "a machine", "version": "1"}
    lines = [run if "failure" in run else common | run for run in runs]
    text = "".join(json.dumps(line) + "\n" for line in lines)
    Case(sampler, "eggbox", len(runs)).path(folder).write_text(text)


def test_the_ratio_is_of_squared_error_times_warm_seconds(tmp_path):
    def runs(miss, cold, warm):
        first = {"miss": miss, "seconds": cold, "cold": True}
        return [first, {"miss": -miss, "seconds": warm, "cold": False}]

    store(tmp_path, "semis", runs(0.01, cold=15.0, warm=2.0))
    store(tmp_path, "blackjax-nested", runs(0.3, cold=5.0, warm=4.0))
    store(tmp_path, "dynesty", [{"failure": "timed out at 9 s"}])
    speed_page.write_tables(tmp_path / "speed.md", tmp_path)
    row = "| eggbox | 1,800 |  |  | timed out at 9 s in run 1 |  |"
    assert row in (tmp_path / "speed.md").read_text()


def test_a_missing_peer_is_named(monkeypatch, capsys):
    monkeypatch.setitem(speed.PACKAGES, "jaxns", "no-such-sampler")
    with pytest.raises(SystemExit):
        speed.main(["--samplers", "jaxns"])
    assert "no-such-sampler not found" in capsys.readouterr().err
