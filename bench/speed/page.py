"""The tables of docs/speed.md, from the stored runs of the speed benchmark."""

from collections.abc import Iterator
from pathlib import Path

from bench.pages import fill_page, is_wrong, table, thousands
from bench.speed.cases import OURS, OURS_ON_A_BUDGET, PACKAGES, PEERS, PROBLEMS, TARGETS, ladder
from bench.speed.reach import Cost, Reach, Rung, reach, summarise
from bench.store import stored_runs

# By problem and sampler. A ladder on which no run ended has no rungs; one not tried is absent.
Study = dict[tuple[str, str], list[Rung]]


def _records(output: Path) -> dict[tuple[str, str], list[list[dict]]]:
    stored = {
        (name, sampler): [stored_runs(case.path(output)) for case in ladder(sampler, name)]
        for name in PROBLEMS
        for sampler in PACKAGES
    }
    return {key: rungs for key, rungs in stored.items() if any(rungs)}


def read_study(output: Path) -> Study:
    return {
        key: [rung for rung in map(summarise, rungs) if rung]
        for key, rungs in _records(output).items()
    }


def rounded(value: float) -> str:
    """To two figures, which is more than any of them is known to."""
    return f"{float(f'{value:.2g}'):,.10g}"


def _cells(found: Reach | None) -> list[str]:
    if found is None:
        return ["–"] * 3
    warm, first, calls = found.cost
    figures = rounded(warm), rounded(first), f"{rounded(calls / 1000)}k"
    return [f"*{figure}*" if found.extrapolated else figure for figure in figures]


def ladder_rows(study: Study) -> Iterator[list]:
    for (name, sampler), rungs in study.items():
        costs = [cell for target in TARGETS for cell in _cells(reach(rungs, target))]
        top = f"{rounded(rungs[-1].rmse)} ({rungs[-1].runs})" if rungs else "no run ended"
        yield [name, sampler, *costs, top]


def _best_peer(study: Study, name: str, target: float, field: str, ours: Cost) -> str:
    reached = {peer: reach(study.get((name, peer), []), target) for peer in PEERS}
    costs = {peer: getattr(found.cost, field) for peer, found in reached.items() if found}
    if not costs:
        return "none gets there"
    best = min(costs, key=costs.get)
    ratio = f"{rounded(costs[best] / getattr(ours, field))}×"
    return f"*{ratio}* {best}" if reached[best].extrapolated else f"{ratio} {best}"


def lead_rows(study: Study, target: float) -> Iterator[list]:
    for name in PROBLEMS:
        if ours := reach(study.get((name, OURS), []), target):
            peers = (_best_peer(study, name, target, field, ours.cost) for field in Cost._fields)
            yield [name, rounded(study[name, OURS][-1].rmse), *_cells(ours), *peers]


def budget_rows(output: Path) -> Iterator[list]:
    for name in PROBLEMS:
        for case in ladder(OURS_ON_A_BUDGET, name):
            if rung := summarise(runs := stored_runs(case.path(output))):
                reliable = [run for run in runs if run.get("reliable")]
                wrong = sum(is_wrong(run["miss"], run["stated_error"]) for run in reliable)
                figures = rounded(rung.rmse), f"{len(reliable)} of {rung.runs}", wrong
                yield [name, thousands(case.effort["max_calls"]), *figures]


def setting(output: Path) -> str:
    ended = [
        (sampler, run)
        for (_, sampler), rungs in _records(output).items()
        for runs in rungs
        for run in runs
        if "miss" in run
    ]
    machines = sorted({run["machine"] for _, run in ended})
    versions = sorted({f"{PACKAGES[sampler]} {run['version']}" for sampler, run in ended})
    return f"Measured on {'; '.join(machines)}, with\n{', '.join(versions)}."


def write_tables(page: Path, output: Path) -> None:
    study, units = read_study(output), ("warm, s", "first, s", "calls")
    lead = ["problem", "our RMSE", *units, *(f"best peer: {name}" for name in Cost._fields)]
    costs = [f"to {target}: {unit}" for target in TARGETS for unit in units]
    budget = ["problem", "`max_calls`", "RMSE", "reliable", "wrong and reliable"]
    parts = {
        "setting": setting(output),
        "lead": table(lead, lead_rows(study, min(TARGETS))),
        "ladders": table(["problem", "sampler", *costs, "last RMSE (runs)"], ladder_rows(study)),
        "budget": table(budget, budget_rows(output)),
    }
    fill_page(page, parts)
