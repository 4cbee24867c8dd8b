"""What the accuracy benchmark runs, and the figures that it is held to."""

from pathlib import Path
from typing import Any, NamedTuple

import semis_jax as sj


class Target(NamedTuple):
    rmse: float
    calls: int
    dimension: int
    runs: int = 20


TARGETS = {
    "eggbox": Target(0.03, 150_000, 2),
    "shells-30": Target(0.03, 600_000, 30),
    "loggamma-20": Target(0.03, 600_000, 20),
    "gauss-50": Target(0.03, 2_000_000, 50),
    "funnel-10": Target(0.05, 1_000_000, 10),
    "banana-10": Target(0.05, 2_000_000, 10),
    "radiata-1": Target(0.03, 100_000, 3),
    "radiata-2": Target(0.03, 100_000, 3),
    "pima-1": Target(0.03, 100_000, 5),
    "pima-2": Target(0.03, 100_000, 6),
    "eprv-1": Target(0.05, 1_000_000, 7),
    "sonar": Target(0.05, 2_000_000, 61),
    "gauss-200": Target(0.1, 10_000_000, 200, 5),
    "pines-900": Target(0.5, 20_000_000, 900, 2),
}
# The paper's call counts and its spread of ln Z.
PAPER = {"shells-30": (113_000, 0.88), "loggamma-20": (227_000, 1.29)}
# The calls that nautilus takes for an error of 0.01, in `bench.speed`.
NAUTILUS = {"eggbox": 109_500, "loggamma-10": 124_500}
STUDIES = ("float64", "posterior", "float32", "starved", "paper", "paper-calls", "costly")


class Case(NamedTuple):
    study: str
    name: str
    method: Any
    runs: int = 20

    def path(self, output: Path) -> Path:
        return output / f"{self.study}-{self.name}.jsonl"


def cases() -> list[Case]:
    rows, default = TARGETS.items(), sj.SeMIS()
    return [
        *(Case("float64", name, default, row.runs) for name, row in rows),
        Case("posterior", "lynx-hare", default),
        *(Case("float32", name, default) for name, row in rows if row.dimension <= 50),
        *(
            Case("starved", name, sj.SeMIS(max_calls=row.calls // 10), row.runs)
            for name, row in rows
        ),
        Case("paper", "gauss-50", sj.SeMIS.paper()),
        *(Case("paper-calls", name, sj.SeMIS(max_calls=row[0])) for name, row in PAPER.items()),
        *(Case("costly", name, sj.SeMIS(target_error=0.01)) for name in NAUTILUS),
    ]
