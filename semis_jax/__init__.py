"""Bayesian evidence and posterior samples by sequential multiple importance sampling."""

from semis_jax.driver.disk_cache import enable_cache
from semis_jax.driver.merging import merge
from semis_jax.driver.result import Result
from semis_jax.driver.result_file import load
from semis_jax.driver.running import run, run_many
from semis_jax.driver.study import Study
from semis_jax.driver.traced import log_evidence
from semis_jax.methods.default.semis import SeMIS
from semis_jax.methods.paper.abus import ABUS
from semis_jax.methods.paper.subset import SuS
from semis_jax.modelling import (
    LogNormal,
    LogUniform,
    Model,
    MultivariateNormal,
    Nataf,
    Normal,
    Periodic,
    Transform,
    Uniform,
    UnitCube,
)
from semis_jax.reports.comparison import Comparison, compare
from semis_jax.reports.plots import plot_comparison, plot_corner, plot_diagnostics

__version__ = "0.1.0"

__all__ = [
    "ABUS",
    "Comparison",
    "LogNormal",
    "LogUniform",
    "Model",
    "MultivariateNormal",
    "Nataf",
    "Normal",
    "Periodic",
    "Result",
    "SeMIS",
    "Study",
    "SuS",
    "Transform",
    "Uniform",
    "UnitCube",
    "compare",
    "enable_cache",
    "load",
    "log_evidence",
    "merge",
    "plot_comparison",
    "plot_corner",
    "plot_diagnostics",
    "run",
    "run_many",
]
