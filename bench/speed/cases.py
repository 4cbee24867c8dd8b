"""The problems of the speed benchmark, and each sampler's ladder of effort."""

from pathlib import Path
from typing import NamedTuple

OURS, OURS_ON_A_BUDGET = "semis", "semis-budget"
PACKAGES = {
    OURS: "semis_jax",
    OURS_ON_A_BUDGET: "semis_jax",
    "nuts-bridge": "blackjax",
    "blackjax-nested": "blackjax",
    "blackjax-tempered": "blackjax",
    "jaxns": "jaxns",
    "dynesty": "dynesty",
    "nautilus": "nautilus-sampler",
    "pocomc": "pocomc",
}
PEERS = tuple(name for name, package in PACKAGES.items() if package != "semis_jax")
# These compile nothing but the likelihood, so their first run is as good as a warm one.
ON_HOST = ("dynesty", "nautilus", "pocomc")
REAL = ("pima-1", "schools", "sonar")
SYNTHETIC = ("eggbox", "loggamma-10", "gauss-50")
HARD = ("spike", "labels-6", "rosenbrock")
PROBLEMS = (*REAL, *SYNTHETIC, *HARD)
TARGETS = (0.1, 0.02)

_FOURFOLD = [4**rung for rung in range(6)]
# More live points don't cure the bias of short chains, so the chains grow too.
_SLICES_PER_DIMENSION = (2, 2, 3, 5, 5, 5)
LADDERS: dict[str, list[dict]] = {
    OURS: [{}],
    OURS_ON_A_BUDGET: [{"max_calls": 16_000 * times} for times in _FOURFOLD[:4]],
    "nuts-bridge": [{"draws": 100 * times} for times in _FOURFOLD],
    "blackjax-nested": [
        {"live_points": 500 * times, "slices_per_dimension": slices}
        for times, slices in zip(_FOURFOLD, _SLICES_PER_DIMENSION, strict=True)
    ],
    "blackjax-tempered": [{"particles": 250 * times} for times in _FOURFOLD],
    "jaxns": [{"roots_per_dimension": 30 * times} for times in _FOURFOLD],
    "dynesty": [{"live_points": 500 * times} for times in _FOURFOLD],
    "nautilus": [
        {"live_points": 500, "effective": 4000},
        {"live_points": 2000, "effective": 10_000},
    ],
    "pocomc": [{"effective": 128 * times} for times in _FOURFOLD[:3]],
}


class Case(NamedTuple):
    sampler: str
    problem: str
    rung: int

    @property
    def effort(self) -> dict:
        return LADDERS[self.sampler][self.rung]

    def path(self, output: Path) -> Path:
        return output / f"{self.sampler}-{self.problem}-{self.rung}.jsonl"


def ladder(sampler: str, problem: str) -> list[Case]:
    return [Case(sampler, problem, rung) for rung in range(len(LADDERS[sampler]))]
