"""What the accuracy benchmark runs."""

from pathlib import Path
from typing import Any, NamedTuple

import semis_jax as sj


class Row(NamedTuple):
    starved_calls: int
    dimension: int
    runs: int = 20


ROWS = {
    "eggbox": Row(15_000, 2),
    "shells-30": Row(60_000, 30),
    "loggamma-20": Row(60_000, 20),
    "gauss-50": Row(200_000, 50),
    "funnel-10": Row(100_000, 10),
    "banana-10": Row(200_000, 10),
    "radiata-1": Row(10_000, 3),
    "radiata-2": Row(10_000, 3),
    "pima-1": Row(10_000, 5),
    "pima-2": Row(10_000, 6),
    "eprv-1": Row(100_000, 7),
    "sonar": Row(200_000, 61),
    "gauss-200": Row(1_000_000, 200, 5),
    "pines-900": Row(2_000_000, 900, 2),
}
# The paper's call counts and its spread of ln Z.
PAPER = {"shells-30": (113_000, 0.88), "loggamma-20": (227_000, 1.29)}
STUDIES = ("float64", "posterior", "float32", "starved", "paper", "paper-calls")


class Case(NamedTuple):
    study: str
    name: str
    method: Any
    runs: int = 20

    def path(self, output: Path) -> Path:
        return output / f"{self.study}-{self.name}.jsonl"


def cases() -> list[Case]:
    rows, default = ROWS.items(), sj.SeMIS()
    return [
        *(Case("float64", name, default, row.runs) for name, row in rows),
        Case("posterior", "lynx-hare", default),
        *(Case("float32", name, default) for name, row in rows if row.dimension <= 50),
        *(
            Case("starved", name, sj.SeMIS(max_calls=row.starved_calls), row.runs)
            for name, row in rows
        ),
        Case("paper", "gauss-50", sj.SeMIS.paper()),
        *(Case("paper-calls", name, sj.SeMIS(max_calls=row[0])) for name, row in PAPER.items()),
    ]
