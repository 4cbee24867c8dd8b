"""The tables of the hard posteriors' page, from the stored runs."""

import math
from collections.abc import Container
from pathlib import Path

import numpy as np

from bench.hard.cases import NAMES
from bench.hard.generator import KINDS
from bench.pages import fill_page, is_wrong, table, thousands
from bench.public_data import BROAD_EPRV
from bench.store import stored_runs

STUDIES = ("named", "eprv", "generated")
SCREENED_KINDS = ("mixture", "spike", "blocks")
DIMENSIONS = (range(2, 6), range(6, 21), range(21, 101))

Groups = dict[str, list[dict]]


def store_of(output: Path, study: str, label: str) -> Path:
    return output / f"{study}-{label}.jsonl"


def _columns(records: list[dict], *fields: str) -> list[np.ndarray]:
    return [np.array([record[field] for record in records]) for field in fields]


def _table(header: str, row, groups: Groups) -> str:
    rows = [[name, len(records), *row(records)] for name, records in groups.items() if records]
    return table(header.split(", "), rows)


def _ended(records: list[dict]) -> list[dict]:
    return [record for record in records if "stopped_at" not in record]


def _run_table(header: str, row, groups: Groups) -> str:
    """Its figures are of the runs that ended. The rest are counted."""

    def with_stopped(records: list[dict]) -> list:
        ended = _ended(records)
        figures = row(ended) if ended else ["–"] * (header.count(", ") - 1)
        return [*figures, len(records) - len(ended)]

    return _table(f"{header}, stopped", with_stopped, groups)


def _named_row(records: list[dict]) -> list:
    miss, error, calls, reliable = _columns(records, "miss", "error", "calls", "reliable")
    figures = f"{np.sqrt(np.mean(miss**2)):.4f}", f"{miss.mean():+.4f}", f"{error.mean():.4f}"
    return [*figures, thousands(calls.mean()), np.sum(~reliable)]


def _eprv_row(records: list[dict]) -> list:
    value, error, calls, reliable = _columns(records, "log_evidence", "error", "calls", "reliable")
    stated = np.sqrt(np.mean(error**2))
    spread = f"{value.std(ddof=1) / stated:.1f}" if len(value) > 1 else "–"
    figures = f"{value.mean():.3f}", f"{value.mean() / math.log(10):.3f}", f"{stated:.4f}"
    return [*figures, spread, thousands(calls.mean()), np.sum(~reliable)]


def _generated_row(records: list[dict]) -> list:
    miss, error, calls, reliable = _columns(records, "miss", "error", "calls", "reliable")
    miss, error = np.abs(miss[reliable]), error[reliable]
    covered = f"{np.mean(miss <= 1.96 * error):.1%}" if reliable.any() else "–"
    wrong = is_wrong(miss, error).sum()
    return [reliable.sum(), covered, wrong, thousands(np.median(calls)), np.sum(~reliable)]


def _left_out_row(records: list[dict]) -> list:
    dropped, redrawn = _columns(records, "dropped", "redrawn")
    return [np.count_nonzero(dropped), dropped.sum(), np.count_nonzero(redrawn)]


def generated_table(kinds: Groups) -> str:
    every = [record for records in kinds.values() for record in records]
    groups = kinds | {
        "with a gradient": [record for record in every if record["has_gradient"]],
        "without": [record for record in every if not record["has_gradient"]],
        "all": every,
    }
    header = "problems, count, reliable, of those within 1.96 errors, of those over 5 errors off"
    return _run_table(f"{header}, median calls, unreliable", _generated_row, groups)


def left_out_table(kinds: Groups) -> str:
    groups = {
        f"{kind}: {band[0]} to {band[-1]}": [one for one in kinds[kind] if one["dimension"] in band]
        for kind in SCREENED_KINDS
        for band in DIMENSIONS
    }
    header = "kind and dimensions, problems, with components dropped, components dropped"
    return _table(f"{header}, drawn again", _left_out_row, groups)


def _latest(path: Path) -> list[dict]:
    """A run that was stopped may have been made again."""
    return list({record["key"]: record for record in stored_runs(path)}.values())


def write_page(page: Path, output: Path, seeds: Container[int]) -> None:
    named, eprv, generated = (
        {label: _latest(store_of(output, study, label)) for label in labels}
        for study, labels in zip(STUDIES, (NAMES, BROAD_EPRV, KINDS), strict=True)
    )
    kinds = {kind: [one for one in runs if one["key"] in seeds] for kind, runs in generated.items()}
    cost = "mean calls, unreliable"
    named_header = "problem, runs, RMSE, mean miss, stated error"
    eprv_header = "problem, runs, mean ln Z, log₁₀ Z, stated error, spread over stated error"
    parts = {
        "named": _run_table(f"{named_header}, {cost}", _named_row, named),
        "eprv": _run_table(f"{eprv_header}, {cost}", _eprv_row, eprv),
        "generated": generated_table(kinds),
        "left-out": left_out_table(kinds),
    }
    fill_page(page, parts)
