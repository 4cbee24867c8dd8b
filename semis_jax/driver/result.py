"""What a run returns."""

import dataclasses
import os
from typing import Any

import numpy as np

from semis_jax.driver import summary
from semis_jax.driver.posterior import draw_posterior
from semis_jax.modelling.model import Model

# A result's numbers, under the names that files, studies and `--json` give them.
SCALARS: dict[str, type] = {
    "log_evidence": float,
    "log_evidence_error": float,
    "log_evidence_sis": float,
    "ess": float,
    "weight_ess": float,
    "num_calls": int,
    "num_padding_calls": int,
    "num_nans": int,
    "num_rejections": int,
    "reliable": bool,
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The evidence and the weighted posterior samples of a run. All arrays are NumPy's.

    Attributes:
        log_evidence: The estimate of ln Z.
        log_evidence_error: Its standard error, from this run alone.
        log_evidence_sis: The sequential estimate, a cross-check; NaN if the method has none.
        ess: The effective size of the posterior sample, allowing for correlation.
        weight_ess: The effective size that the weights alone give (the paper's Eq. 9).
        num_calls: Likelihood evaluations that the algorithm used.
        num_padding_calls: Further evaluations that only filled a batch of chains.
        num_nans: NaN values taken as zero likelihood: overflows, or all at the model's request.
        num_rejections: Invalid values on a trajectory or beyond the prior's accurate range.
        reliable: False exactly when a warning says not to trust the result.
        warnings: Sentences that name a problem and its remedy.
        samples: Weighted points, with the prior's structure and a leading axis.
        log_weights: Their normalised log weights.
        log_likelihoods: Their log likelihoods.
        positions: The same points in standard-normal space.
        periods: The bounds (low, high) of each periodic parameter, by name.
        levels: A record array with a row a level.
        method: The name of the method's class.
        settings: The method's settings.
        keys: The data of the run's key, in one row; a merged result has a row a run.
    """

    log_evidence: float
    log_evidence_error: float
    log_evidence_sis: float
    ess: float
    weight_ess: float
    num_calls: int
    num_padding_calls: int
    num_nans: int
    num_rejections: int
    reliable: bool
    warnings: tuple[str, ...]
    samples: Any
    log_weights: np.ndarray
    log_likelihoods: np.ndarray
    positions: np.ndarray
    periods: dict[str, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    levels: np.recarray
    method: str
    settings: dict[str, Any]
    keys: np.ndarray
    # Process 0 holds the same result, and is the one that writes it.
    _replica: bool = False

    def posterior(self, key: Any, n: int, *, model: Model | None = None, steps: int = 10) -> Any:
        """`n` draws of equal weight in random order, shaped like `samples`.

        They are resampled from the stored points, so some repeat. Given the run's `model`, each
        then takes `steps` MCMC steps, which makes them distinct and costs likelihood calls.
        """
        return draw_posterior(self, key, n, model, steps)

    def summary(self) -> str:
        """The evidence, the verdict and a table of the parameters, as text."""
        return summary.as_text(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file at exactly this path, for `load`. It is replaced atomically."""
        from semis_jax.driver.result_file import save

        if not self._replica:
            save(self, path)

    def to_arviz(self) -> Any:
        """Equal-weight draws and the evidence, for ArviZ."""
        from semis_jax.driver.arviz_export import to_arviz

        return to_arviz(self)

    def __repr__(self) -> str:
        verdict = "reliable" if self.reliable else "NOT reliable"
        return f"<Result ln Z = {summary.evidence(self)}, {self.num_calls:,} calls, {verdict}>"

    def _repr_html_(self) -> str:
        return summary.as_html(self)
