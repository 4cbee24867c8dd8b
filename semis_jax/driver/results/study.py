"""The results of many runs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from semis_jax.driver.results.record import SCALARS
from semis_jax.driver.results.result import Result


class Study(Sequence[Result]):
    """A sequence of results, in the order of their keys.

    Each scalar of a result is also an array over the runs: `study.log_evidence`,
    `study.log_evidence_error`, `study.num_calls`, `study.reliable` and so on.
    A run that failed has a NaN evidence, no samples, and the cause in its `warnings`.

    Examples:
        >>> model = sj.Model(lambda x: -(x**2) / 2, sj.Normal())
        >>> study = sj.run_many([0, 1], model, batch_size=1)
        >>> study.reliable.tolist(), study[1].reliable
        ([True, True], True)
    """

    def __init__(self, results: Iterable[Result]) -> None:
        self._results = tuple(results)

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: Any) -> Any:
        selected = self._results[index]
        return Study(selected) if isinstance(index, slice) else selected

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in SCALARS:
            raise AttributeError(
                f"A study has no {name!r}. Its arrays are {', '.join(SCALARS)}; "
                "for anything else, index it to get a result."
            )
        return np.array([getattr(result, name) for result in self._results], SCALARS[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *SCALARS]

    def __repr__(self) -> str:
        return f"<Study of {len(self):,} runs, {self.reliable.sum():,} reliable>"
