"""Bayes factors and model probabilities."""

import html
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from scipy.special import softmax

from semis_jax.driver.results.result import Result
from semis_jax.driver.results.summary import html_table, printable, text_table, with_error

_COLUMNS = ("model", "ln Z", "ln Bayes factor", "probability")


class Standing(NamedTuple):
    """One model's row. Its Bayes factor is against the model with the largest evidence."""

    log_evidence: float
    log_evidence_error: float
    log_bayes_factor: float
    log_bayes_factor_error: float
    probability: float
    reliable: bool


class Comparison(Mapping[str, Standing]):
    """Models by name, from the largest evidence down.

    Each has `log_evidence`, `log_evidence_error`, `log_bayes_factor`, `log_bayes_factor_error`,
    `probability` and `reliable`, as in `comparison["linear"].probability`.

    Examples:
        >>> def fit(scale):
        ...     return sj.run(0, sj.Model(lambda x: -(x**2) / 2, sj.Normal(0.0, scale)))
        >>> comparison = sj.compare({"wide": fit(10.0), "narrow": fit(1.0)})
        >>> round(comparison["wide"].log_bayes_factor, 1)
        -2.0
    """

    def __init__(self, standings: Mapping[str, Standing]) -> None:
        self._standings = dict(standings)

    @property
    def best(self) -> str:
        """The name of the most probable model."""
        return max(self, key=lambda name: self[name].probability)

    @property
    def reliable(self) -> bool:
        """Whether every result is. One that isn't puts all the probabilities in doubt."""
        return all(standing.reliable for standing in self.values())

    def summary(self) -> str:
        """The table, as text."""
        return "\n".join([text_table([_COLUMNS, *self._rows()]), *map(printable, self._notes())])

    def __getitem__(self, name: str) -> Standing:
        return self._standings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._standings)

    def __len__(self) -> int:
        return len(self._standings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        notes = (f'<p class="tex2jax_ignore">{html.escape(note)}</p>' for note in self._notes())
        return html_table(_COLUMNS, self._rows()) + "".join(notes)

    def _rows(self) -> list[list[str]]:
        return [
            [
                str(name),
                with_error(row.log_evidence, row.log_evidence_error),
                with_error(row.log_bayes_factor, row.log_bayes_factor_error) if rank else "0",
                f"{row.probability:#.3g}",
            ]
            for rank, (name, row) in enumerate(self.items())
        ]

    def _notes(self) -> list[str]:
        return [
            f"The result of {name} is NOT reliable, so neither is this table. See its warnings."
            for name, standing in self.items()
            if not standing.reliable
        ]


def compare(
    results: Mapping[str, Result], *, prior_probabilities: Mapping[str, float] | None = None
) -> Comparison:
    """Rank models of the same data by their evidence.

    Args:
        results: A result for each model, by name.
        prior_probabilities: A positive number for each name; they needn't sum to one.
            By default the models are equally probable beforehand.

    Returns:
        Each model's Bayes factor against the best, and its probability.

    Raises:
        ValueError: A run failed, or `prior_probabilities` doesn't match the names.
        TypeError: A value isn't a result.

    Examples:
        >>> def fit(scale):
        ...     return sj.run(0, sj.Model(lambda x: -(x**2) / 2, sj.Normal(0.0, scale)))
        >>> comparison = sj.compare({"wide": fit(10.0), "narrow": fit(1.0)})
        >>> comparison.best
        'narrow'
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('compare needs a dict of results by name, such as {"linear": result}.')
    for name, result in results.items():
        if not isinstance(result, Result):
            raise TypeError(f"compare needs results, but {name!r} is a {type(result).__name__}.")
        if not math.isfinite(result.log_evidence):
            cause = " ".join(result.warnings)
            raise ValueError(f"The result of {name!r} has no evidence to compare. {cause}".strip())
    priors = dict.fromkeys(results, 1.0) if prior_probabilities is None else prior_probabilities
    if set(priors) != set(results) or not all(0 < prior < math.inf for prior in priors.values()):
        raise ValueError(
            f"prior_probabilities needs a positive number for each of {list(results)}."
        )

    names = sorted(results, key=lambda name: -results[name].log_evidence)
    top = results[names[0]]
    factors = {name: results[name].log_evidence - top.log_evidence for name in names}
    probabilities = softmax([factors[name] + math.log(priors[name]) for name in names])
    standings = {}
    for name, probability in zip(names, probabilities.tolist(), strict=True):
        result = results[name]
        error = result.log_evidence_error
        factor_error = 0.0 if result is top else math.hypot(error, top.log_evidence_error)
        standings[name] = Standing(
            result.log_evidence, error, factors[name], factor_error, probability, result.reliable
        )
    return Comparison(standings)
