"""`SeMIS`, the default method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from semis_jax.maths.runtime.arrays import Array
from semis_jax.methods import settings
from semis_jax.methods.contract import Outcome, Step
from semis_jax.methods.default import outcome, recovery
from semis_jax.methods.default.course import proceed
from semis_jax.methods.default.frugal import course as frugal_course
from semis_jax.methods.default.frugal import outcome as frugal_outcome
from semis_jax.methods.default.frugal import state as frugal_state
from semis_jax.methods.default.frugal import steps as frugal_steps
from semis_jax.methods.default.frugal.state import Frugal
from semis_jax.methods.default.state import Goals, State, initial_state, plan
from semis_jax.methods.default.steps import STEPS
from semis_jax.methods.default.wide import outcome as wide_outcome
from semis_jax.methods.default.wide import state as wide_state
from semis_jax.methods.default.wide import steps as wide_steps
from semis_jax.methods.default.wide.state import Wide
from semis_jax.methods.paper.semis import PaperSeMIS
from semis_jax.modelling.base import is_concrete

# Above this dimension a run starts wide. Up to it, a dense run takes seconds, and searches better.
DENSE_DIMENSIONS = 256

AnyState = State | Wide | Frugal


@dataclass(frozen=True)
class SeMIS:
    """Sequential multiple importance sampling with fitted proposals, which needs no tuning.

    It samples until it meets both goals or has spent its budget. `SeMIS.paper()` gives the paper's
    method.

    Args:
        target_error: The goal for the stated error of ln Z.
        min_ess: The goal for the posterior's effective sample size.
        max_calls: The budget of likelihood calls. A small one is shared out between the stages.
        frugal: Whether to spend several times fewer calls, in full batches, and more time between
            them. By default a model with no gradient does, up to 64 dimensions. A run under `jit`
            or `vmap`, in a batch of runs, or in more than 256 dimensions never does.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> model = sj.Model(lambda x: -(x**2) / 2, sj.Normal())
        >>> sj.run(0, model, sj.SeMIS(target_error=0.005)).log_evidence_error <= 0.005
        True
    """

    target_error: float = 0.02
    min_ess: int = 4000
    max_calls: int = 20_000_000
    frugal: bool | None = None

    runs_in_numpy = True

    def __post_init__(self) -> None:
        settings.store(
            self,
            target_error=settings.positive_number("target_error", self.target_error),
            min_ess=settings.whole_number("min_ess", self.min_ess, 0),
            max_calls=settings.whole_number("max_calls", self.max_calls, 100),
            frugal=settings.choice_or_none("frugal", self.frugal),
        )

    @staticmethod
    def paper(
        num_samples: int = 1000, level_probability: float = 0.1, **options: Any
    ) -> PaperSeMIS:
        """The method as Li, He and Liao give it, with its misprints corrected.

        Args:
            num_samples: Samples a level, N. They come from N·p chains of 1/p steps.
            level_probability: The mean acceptance p from one level into the next.
            **options: `kernel` is "coordinate", which gives each coordinate its own angle, or
                "single". `max_levels` (200, the prior included) and `max_calls` (20 million) are
                limits, and reaching either makes the result unreliable.

        Returns:
            A method for `run`.

        Raises:
            ValueError: A setting is out of range.

        Examples:
            >>> model = sj.Model(lambda x: -(x**2) / 2, sj.Normal())
            >>> result = sj.run(0, model, sj.SeMIS.paper(num_samples=2000))
            >>> abs(result.log_evidence + np.log(2).item() / 2) < 4 * result.log_evidence_error
            True
        """
        return PaperSeMIS(num_samples, level_probability, **options)

    @property
    def steps(self) -> tuple[Step, ...]:
        first = STEPS[0]._replace(advance=frugal_steps.Begin(self.frugal))
        return (first, *STEPS[1:], *wide_steps.STEPS, *frugal_steps.STEPS)

    @property
    def finish(self) -> Callable[[AnyState], Outcome]:
        return _finish

    def init(self, key: Array, dimension: int) -> State | Wide:
        words, sizes = jax.random.key_data(key), plan(dimension, self.min_ess, self.max_calls)
        begin = wide_state.initial_state if dimension > DENSE_DIMENSIONS else initial_state
        return begin(np.asarray(words) if is_concrete(words) else words, self._goals, sizes)

    def reopen(self, state: AnyState) -> AnyState:
        if isinstance(state, Frugal):
            return frugal_course.proceed(state._replace(goals=self._goals))
        if isinstance(state, Wide):
            return wide_steps.proceed(state._replace(goals=self._goals))
        return proceed(state._replace(goals=self._goals))

    def continues(self, stored: dict[str, Any]) -> bool:
        """The store of samples is sized by `min_ess`, so that can't be raised."""
        return self.min_ess <= stored["min_ess"] and self.frugal == stored.get("frugal")

    def recover(self, stored: dict[str, Array], version: int) -> State | Frugal | None:
        if "islands/0/sizes" in stored:
            return frugal_state.recover(stored)
        return recovery.recover(stored, version)

    @property
    def _goals(self) -> Goals:
        return Goals(self.target_error, float(self.min_ess), self.max_calls)


def _finish(state: AnyState) -> Outcome:
    if isinstance(state, Frugal):
        return frugal_outcome.finish(state)
    return wide_outcome.finish(state) if isinstance(state, Wide) else outcome.finish(state)
