"""How far the model's modes may be from the real ones: given, or sampled with the multipliers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# The log-uniform priors of an inferred error. No model of a real structure does better than the
# lower ends, and one at the upper ends says nothing.
FREQUENCY_RANGE, SHAPE_RANGE = (0.001, 0.2), (0.003, 0.3)


@dataclass(frozen=True)
class InferredError:
    """What `ModelError.inferred` returns."""

    frequency_limit: float | None = None

    def __post_init__(self) -> None:
        limit = self.frequency_limit
        if limit is not None and not FREQUENCY_RANGE[0] < limit < 1:
            raise ValueError(
                f"frequency_limit is a share of each frequency above {FREQUENCY_RANGE[0]} and "
                f"below 1, such as 0.05, not {limit}."
            )


class ModelError(NamedTuple):
    """How far even the best model's modes may be from the real ones, as standard deviations.

    Each is one number, or one for each mode. Where they aren't known, use `ModelError.inferred()`.

    Attributes:
        frequency: As a share of each frequency.
        shape: On each entry of a unit-norm shape.

    Examples:
        >>> structural.ModelError(frequency=0.005, shape=[0.02, 0.02, 0.05])
        ModelError(frequency=0.005, shape=[0.02, 0.02, 0.05])
    """

    frequency: ArrayLike = 0.01
    shape: ArrayLike = 0.02

    @staticmethod
    def inferred(frequency_limit: float | None = None) -> InferredError:
        """An error whose sizes, at the lowest and the highest mode, are sampled too.

        With it, the multipliers' default priors are broad log-normals.

        Args:
            frequency_limit: The upper end of the frequency error's prior. By default it is 0.2,
                unless the model can match the frequencies or the shapes but not both. It is then
                lowered, so that the frequencies are matched.

        Returns:
            A value for the `model_error` argument of `update_structure` and `updating_model`.

        Raises:
            ValueError: If the limit isn't between 0.001 and 1.

        Examples:
            >>> structural.ModelError.inferred()
            InferredError(frequency_limit=None)
        """
        return InferredError(frequency_limit)


def errors_by_mode(model_error: ModelError, count: int) -> np.ndarray:
    try:
        errors = np.array([np.broadcast_to(part, count) for part in model_error], float)
    except (TypeError, ValueError):
        errors = np.empty(0)
    if errors.shape != (2, count) or not np.all(np.isfinite(errors) & (errors >= 0)):
        raise ValueError(
            "model_error is ModelError.inferred(), or ModelError(frequency, shape), each a number "
            f"from 0 up or one for each of the {count} modes, not {model_error!r}."
        )
    return errors
