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

    It samples until the stated error of ln Z is at most `target_error` and the effective sample
    size is at least `min_ess`, or until it has made `max_calls` likelihood calls. A small
    `max_calls` is shared out between the stages. `SeMIS.paper()` gives the paper's method.

    A `frugal` run spends several times fewer calls, in full batches, and more time between them.
    By default a model with no gradient gets one, up to 64 dimensions. A run under `jit` or `vmap`,
    in a batch of runs, or in more than 256 dimensions never does.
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
        """The method as Li, He and Liao give it. `options` are the other fields of `PaperSeMIS`."""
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
