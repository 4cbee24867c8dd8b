"""What Li, He and Liao report, and the sample sizes that give their call counts here."""

from typing import NamedTuple

import semis_jax as sj

METHODS = ("SuS", "aBUS", "SeMIS")
DEFAULT = "default"


class Row(NamedTuple):
    """A problem's row of Tables 2 and 4. Tuples follow `METHODS`, with SIS last in Table 2."""

    log_evidence: float
    bias: tuple[float, ...]  # of the mean of ln Z, in thousandths of ln Z
    variation: tuple[float, ...]  # of ln Z, in percent
    ess_ratio: tuple[float, ...]  # in percent
    calls: tuple[float, ...]  # in thousands


ROWS = {
    "eggbox": Row(
        235.86,
        (-0.08, -0.04, -0.08, -0.05),
        (0.11, 0.13, 0.09, 0.09),
        (3.70, 2.06, 5.82),
        (15.4, 15.1, 15.6),
    ),
    "shells-2": Row(
        -1.75,
        (-1.03, 5.71, -2.59, -3.17),
        (7.92, 14.2, 7.44, 7.41),
        (12.6, 5.50, 12.8),
        (2.67, 2.74, 2.64),
    ),
    "shells-10": Row(
        -14.59,
        (0.84, 0.69, -2.93, -5.58),
        (2.90, 3.42, 2.67, 3.42),
        (1.90, 1.52, 1.44),
        (23.7, 22.5, 20.5),
    ),
    "shells-30": Row(
        -60.13,
        (1.66, 1.66, 0.64, -0.23),
        (1.48, 1.78, 1.46, 1.47),
        (0.54, 0.34, 0.38),
        (126, 111, 113),
    ),
    "loggamma-2": Row(
        -8.19,
        (2.44, 2.44, 2.10, 1.84),
        (1.95, 3.05, 1.29, 1.36),
        (5.79, 3.07, 11.5),
        (10.4, 10.9, 11.6),
    ),
    "loggamma-5": Row(
        -20.47,
        (-0.49, 1.95, 1.03, 0.97),
        (1.71, 2.44, 1.27, 1.33),
        (2.31, 0.84, 4.70),
        (37.8, 38.3, 38.2),
    ),
    "loggamma-10": Row(
        -40.94,
        (3.66, 3.42, 1.62, 1.02),
        (1.63, 2.34, 1.13, 1.13),
        (1.27, 0.34, 2.81),
        (96.0, 98.8, 98.5),
    ),
    "loggamma-20": Row(
        -81.89,
        (6.35, 7.45, 5.81, 5.07),
        (1.66, 1.83, 1.58, 1.59),
        (0.75, 0.16, 1.24),
        (227, 229, 227),
    ),
}

# Table 3: the K-S statistic on loggamma-20, by dimension counted from 1.
KS_PROBLEM = "loggamma-20"
KS = {
    1: (0.1874, 0.1884, 0.1628),
    2: (0.2068, 0.1863, 0.1618),
    3: (0.0554, 0.0901, 0.0573),
    11: (0.0590, 0.0916, 0.0546),
    12: (0.0520, 0.0850, 0.0461),
    20: (0.0530, 0.0862, 0.0488),
}

# Calls are proportional to num_samples, so each was scaled once from a few pilot runs.
SAMPLES = {
    "eggbox": (500, 2600, 620),
    "shells-2": (500, 680, 320),
    "shells-10": (500, 2320, 430),
    "shells-30": (500, 3800, 460),
    "loggamma-2": (500, 2340, 780),
    "loggamma-5": (500, 4400, 820),
    "loggamma-10": (500, 6440, 920),
    "loggamma-20": (500, 8100, 920),
}

# No run comes near this, and a shorter table of levels is less to carry in a batch.
_MAX_LEVELS = 60


def method_for(name: str, label: str, scale: float = 1.0) -> sj.SeMIS | sj.SuS | sj.ABUS:
    """The method of this label at the paper's call count for this problem, times `scale`."""
    if label == DEFAULT:
        return sj.SeMIS()
    make = {"SuS": sj.SuS, "aBUS": sj.ABUS, "SeMIS": sj.SeMIS.paper}[label]
    size = round(scale * SAMPLES[name][METHODS.index(label)])
    return make(num_samples=size, max_levels=_MAX_LEVELS)
