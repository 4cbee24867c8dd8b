"""What a sampler spends to reach an RMSE, read from the rungs of its ladder."""

import math
from typing import NamedTuple

import numpy as np

# With fewer runs, the misses give an RMSE to no better than a third.
ENOUGH_RUNS = 5


class Cost(NamedTuple):
    warm: float  # seconds
    first: float
    calls: float


class Rung(NamedTuple):
    runs: int
    bias: float
    rmse: float
    cost: Cost


class Reach(NamedTuple):
    cost: Cost
    extrapolated: bool


def summarise(records: list[dict]) -> Rung | None:
    """None if no run ended. A run that gave no number is infinitely far off."""
    if not (ended := [record for record in records if "failure" not in record]):
        return None
    misses, calls, seconds = (
        np.array([record[field] for record in ended]) for field in ("miss", "calls", "seconds")
    )
    rmse = np.nan_to_num(np.sqrt(np.mean(misses**2)), nan=math.inf)
    stated = [record["stated_error"] for record in ended]
    if len(ended) < ENOUGH_RUNS and None not in stated and rmse <= 2 * np.mean(stated):
        rmse = np.mean(stated)
    warm = seconds[1:].mean() if len(ended) > 1 else seconds[0]
    return Rung(len(ended), misses.mean(), rmse, Cost(warm, max(seconds[0], warm), calls.mean()))


def is_stuck(rungs: list[Rung]) -> bool:
    """Over two fourfold steps an unbiased sampler's error falls to a quarter."""
    return len(rungs) >= 3 and rungs[-1].rmse > 0.7 * rungs[-3].rmse


def reach(rungs: list[Rung], target: float) -> Reach | None:
    """None where there is no sign that more effort would get there."""
    if not rungs:
        return None
    missed = [index for index, rung in enumerate(rungs) if rung.rmse > target]
    if not missed:
        return Reach(rungs[0].cost, False)
    before = rungs[missed[-1]]
    if before is not rungs[-1]:
        after = rungs[missed[-1] + 1]
        share = math.log(target / after.rmse) / math.log(before.rmse / after.rmse)
        cost = np.power(before.cost, share) * np.power(after.cost, 1 - share)
        return Reach(Cost(*cost), False)
    # Beyond an error of 1, nothing suggests that it falls as the root of the effort.
    if is_stuck(rungs) or before.rmse > 1:
        return None
    times, (warm, first, calls) = (before.rmse / target) ** 2, before.cost
    return Reach(Cost(times * warm, first + (times - 1) * warm, times * calls), True)
