"""Which sampler runs on which problem in the speed benchmark, and how often."""

from pathlib import Path
from typing import NamedTuple

OURS = "semis"
BLACKJAX = ("blackjax-nested", "blackjax-tempered")
PACKAGES = {
    OURS: "semis_jax",
    **dict.fromkeys(BLACKJAX, "blackjax"),
    "jaxns": "jaxns",
    "dynesty": "dynesty",
    "nautilus": "nautilus-sampler",
}
PROBLEMS = (
    "eggbox",
    "loggamma-10",
    "banana-10",
    "funnel-10",
    "loggamma-20",
    "shells-30",
    "gauss-50",
)


class Case(NamedTuple):
    sampler: str
    problem: str
    runs: int

    def path(self, output: Path) -> Path:
        return output / f"{self.sampler}-{self.problem}.jsonl"


def cases() -> list[Case]:
    """The slow peers get few runs, of the small problems."""
    return [
        *(Case(sampler, name, 20) for name in PROBLEMS for sampler in (OURS, *BLACKJAX)),
        *(Case(sampler, name, 3) for name in PROBLEMS[:3] for sampler in ("jaxns", "dynesty")),
        *(Case("nautilus", name, 1) for name in PROBLEMS[:2]),
    ]
