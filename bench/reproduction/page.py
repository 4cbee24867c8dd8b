"""The tables of docs/reproduction.md, from the stored runs."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from bench.pages import fill_page, table
from bench.reproduction.paper import DEFAULT, KS, KS_PROBLEM, METHODS, ROWS, method_for
from bench.reproduction.runs import gather
from semis_jax.applications.problems import problem

Runs = dict[str, np.ndarray]
Study = dict[tuple[str, str], Runs]
LABELS = (*METHODS, DEFAULT)


class Figure(NamedTuple):
    """A measured value and its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        digits = max(0, 1 - math.floor(math.log10(self.error))) if self.error > 0 else 2
        digits = min(digits, 4)
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def mean(values: np.ndarray) -> Figure:
    return Figure(values.mean(), stats.sem(values))


def spread(values: np.ndarray) -> Figure:
    deviation = values.std(ddof=1)
    return Figure(deviation, stats.sem((values - values.mean()) ** 2) / (2 * deviation))


def evidence_rows(study: Study) -> Iterator[list[object]]:
    for (name, label), runs in study.items():
        row = ROWS[name]
        estimators = [(label, "miss", LABELS.index(label))]
        if label == "SeMIS":
            estimators = [("SeMIS, MIS", "miss", 2), ("SeMIS, SIS", "miss_sis", 3)]
        for title, field, column in estimators:
            bias, deviation = mean(runs[field]), spread(runs[field])
            cells = [name, title, len(runs[field]), bias, "", deviation, "", ""]
            if label != DEFAULT:
                published = abs(row.log_evidence) * row.variation[column] / 100
                cells[4] = f"{row.log_evidence * row.bias[column] / 1000:.3f}"
                cells[6:] = f"{published:.2f}", f"{deviation.value / published:.2f}"
            yield cells


def ks_rows(study: Study) -> Iterator[list[object]]:
    for index, (dimension, published) in enumerate(KS.items()):
        cells: list[object] = [dimension]
        for label, figure in zip(LABELS, (*published, None), strict=True):
            runs = study.get((KS_PROBLEM, label))
            measured = "not run" if runs is None else mean(runs["ks"][:, index])
            cells.append(measured if figure is None else f"{measured} ({figure:.3f})")
        yield cells


def efficiency_rows(study: Study) -> Iterator[list[object]]:
    for (name, label), runs in study.items():
        size = getattr(method_for(name, label), "num_samples", "")
        calls, ratio = runs["num_calls"] / 1000, 100 * runs["weight_ess"] / runs["num_calls"]
        cells = [name, label, size, mean(calls), "", mean(ratio), ""]
        if label != DEFAULT:
            column = METHODS.index(label)
            cells[4], cells[6] = ROWS[name].calls[column], ROWS[name].ess_ratio[column]
        yield cells


def honesty_rows(study: Study) -> Iterator[list[object]]:
    for (name, label), runs in study.items():
        misses, errors = runs["miss"], runs["log_evidence_error"]
        scatter = runs["mean"].var(axis=0, ddof=1)
        whole = runs["variance"].mean(axis=0) + scatter
        yield [
            name,
            label,
            mean(np.exp(misses)),
            f"{np.sqrt(np.mean(errors**2)) / misses.std(ddof=1):.2f}",
            f"{np.mean(np.abs(misses) <= 1.96 * errors):.0%}",
            f"{np.mean(~runs['reliable']):.1%}",
            int(np.sum(runs["reliable"] & (np.abs(misses) > 4 * errors))),
            f"{1 / np.mean(1 / runs['ess']):,.0f}",
            f"{1 / np.mean(scatter / whole):,.0f}",
        ]


def claim_rows(study: Study) -> Iterator[list[object]]:
    """Where SeMIS is better or worse than a rival by more than two standard errors."""

    def size_of_bias(runs: Runs, field: str) -> Figure:
        return Figure(abs(runs[field].mean()), stats.sem(runs[field]))

    def calls_for_a_sample(runs: Runs, _: str) -> Figure:
        return mean(runs["num_calls"] / runs["weight_ess"])

    measures: dict[str, Callable[[Runs, str], Figure]] = {
        "smaller spread": lambda runs, field: spread(runs[field]),
        "smaller bias": size_of_bias,
        "more of Eq. 9's ESS a call": calls_for_a_sample,
    }
    claims = [(claim, rival, rival, "miss") for claim in measures for rival in METHODS[:2]]
    claims.append(("smaller spread", "its own SIS", "SeMIS", "miss_sis"))
    for claim, title, rival, field in claims:
        verdicts: tuple[list[str], ...] = ([], [], [])
        for name in ROWS:
            if (name, "SeMIS") in study and (name, rival) in study:
                own = measures[claim](study[name, "SeMIS"], "miss")
                other = measures[claim](study[name, rival], field)
                score = (other.value - own.value) / math.hypot(own.error, other.error)
                if rival == "SeMIS":
                    score = _paired_score(study[name, rival])
                verdicts[0 if score > 2 else 2 if score < -2 else 1].append(name)
        yield [f"{claim} than {title}", *(", ".join(names) or "none" for names in verdicts)]


def _paired_score(runs: Runs) -> float:
    """MIS and SIS come from the same runs, so their difference is known far better than either."""
    multiple, sequential = (
        (runs[field] - runs[field].mean()) ** 2 for field in ("miss", "miss_sis")
    )
    gain = mean(sequential - multiple)
    return gain.value / gain.error


TABLES = {
    "claims": (claim_rows, "SeMIS has|holds on|no clear difference on|the reverse on"),
    "evidence": (evidence_rows, "problem|method|runs|bias|paper|spread|paper|spread / paper's"),
    "posterior": (ks_rows, "dimension|SuS|aBUS|SeMIS|default"),
    "efficiency": (
        efficiency_rows,
        "problem|method|num_samples|calls, thousands|paper|ESS / calls, %|paper",
    ),
    "errors": (
        honesty_rows,
        "problem|method|mean Z / exact|stated error / spread|covered|unreliable|"
        "reliable, 4 errors off|stated ess|true ess",
    ),
}


def load_study(folder: Path) -> Study:
    study = {}
    for name in ROWS:
        exact = problem(name).log_evidence
        for label in LABELS:
            if (runs := gather(folder, name, label)) is not None:
                runs["miss"] = runs["log_evidence"] - exact
                runs["miss_sis"] = runs["log_evidence_sis"] - exact
                study[name, label] = runs
    return study


def write_page(folder: Path, page: Path) -> Path:
    study = load_study(folder)
    parts = {name: table(head.split("|"), rows(study)) for name, (rows, head) in TABLES.items()}
    fill_page(page, parts)
    return page
