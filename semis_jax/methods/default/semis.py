"""`SeMIS`, the default method."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.trees import by_path
from semis_jax.methods import settings
from semis_jax.methods.contract import Outcome, Standing, Step
from semis_jax.methods.default import explaining, handing, recovery, standing, starting
from semis_jax.methods.default.core import outcome as core_outcome
from semis_jax.methods.default.core import steps as core_steps
from semis_jax.methods.default.core.doubting import Policy
from semis_jax.methods.default.core.schedule import Stage, usual_stages
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, FIRST_AXES, Core, initial_state
from semis_jax.methods.default.goals import Goals
from semis_jax.methods.default.recovery import Ended
from semis_jax.methods.default.remedies import outcome
from semis_jax.methods.default.remedies.frugal import course as frugal_course
from semis_jax.methods.default.remedies.frugal import outcome as frugal_outcome
from semis_jax.methods.default.remedies.frugal import steps as frugal_steps
from semis_jax.methods.default.remedies.frugal.state import Frugal
from semis_jax.methods.default.remedies.schedule import STEPS, proceed
from semis_jax.methods.default.remedies.state import State
from semis_jax.methods.paper.semis import PaperSeMIS
from semis_jax.modelling.base import is_concrete

AnyState = Core | State | Frugal | Ended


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
            or `vmap`, or in more than 256 dimensions, never does.
        gradient: False leaves a JAX likelihood's gradient unused, which suits one that is far
            costlier than the value. Otherwise it is used if it passes a test.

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
    gradient: bool | None = None

    starts_on_host = True
    _has_remedies = True

    def __post_init__(self) -> None:
        settings.store(
            self,
            target_error=settings.positive_number("target_error", self.target_error),
            min_ess=settings.whole_number("min_ess", self.min_ess, 0),
            max_calls=settings.whole_number("max_calls", self.max_calls, 100),
            frugal=settings.choice_or_none("frugal", self.frugal),
            gradient=settings.choice_or_none("gradient", self.gradient),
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
        return _steps(self._policy, self.gradient is not False)

    @property
    def finish(self) -> Callable[[AnyState], Outcome]:
        return _finish

    def usual_phases(self, model: Any) -> tuple[Stage, ...]:
        has_gradient = model.differentiable and self.gradient is not False
        return usual_stages(self._policy, model.dimension, has_gradient)

    def init(self, key: Array, dimension: int) -> Core:
        words = jax.random.key_data(key)
        # With no step on the host, the preconditioner can't be given more axes later.
        axes = FIRST_AXES if self._has_remedies else DENSE_DIMENSIONS
        return initial_state(
            np.asarray(words) if is_concrete(words) else words, self._goals, dimension, axes
        )

    def started(self, state: Core, positions: Array) -> Core:
        return starting.started(state, positions)

    def standing(self, state: Core | State | Frugal) -> Standing:
        if isinstance(state, Core):
            return standing.of_core(state)
        with np.errstate(all="ignore"):
            if isinstance(state, Frugal):
                return standing.of_frugal(state)
            return standing.of_chains(state)

    def explain(self, state: Core | State | Frugal) -> str:
        return explaining.explain(self._policy, state)

    def reopen(self, state: AnyState) -> AnyState:
        if isinstance(state, Ended):
            state = recovery.restarted(by_path(state))
        has_more, state = self.max_calls > state.goals.max_calls, state._replace(goals=self._goals)
        if isinstance(state, Core):
            is_due = state.probe.is_due | (state.probe.is_short & has_more)
            state = state._replace(probe=state.probe._replace(is_due=is_due))
            is_begun = state.status.phase != Stage.PRIOR
            return core_steps.proceed(self._policy, state) if is_begun else firm(state)
        return frugal_course.proceed(state) if isinstance(state, Frugal) else proceed(state)

    def continues(self, stored: dict[str, Any]) -> bool:
        """The store of samples is sized by `min_ess`, so that can't be raised."""
        is_alike = all(getattr(self, name) == stored.get(name) for name in ("frugal", "gradient"))
        return is_alike and self.min_ess <= stored["min_ess"]

    def recover(self, stored: dict[str, Array], version: int, is_lane: bool) -> AnyState | None:
        return recovery.recover(stored, version, is_lane)

    @property
    def _goals(self) -> Goals:
        return Goals(self.target_error, float(self.min_ess), self.max_calls)

    @property
    def traced(self) -> "SeMIS":
        return _TracedSeMIS(self.target_error, self.min_ess, self.max_calls, None, self.gradient)

    @property
    def _policy(self) -> Policy:
        return Policy(self._has_remedies, self.frugal)


class _TracedSeMIS(SeMIS):
    """The core alone."""

    _has_remedies = False


@dataclass(frozen=True)
class _Blind:
    """A step that takes the model to have no gradient."""

    advance: Callable[..., AnyState]

    def __call__(self, model: Any, *others: Any) -> AnyState:
        if model is not None:
            model = copy.copy(model)
            model.differentiable = False
        return self.advance(model, *others)


@functools.cache
def _steps(policy: Policy, gradient: bool) -> tuple[Step, ...]:
    leave = Step(
        handing.HandOver(policy.frugal), takes=Core, on_host=True, grows_to=handing.bytes_after
    )
    steps = (*core_steps.steps(policy).values(), leave, *STEPS, *frugal_steps.STEPS)
    return (
        steps if gradient else tuple(step._replace(advance=_Blind(step.advance)) for step in steps)
    )


def _finish(state: AnyState) -> Outcome:
    if isinstance(state, Ended):
        return state.outcome
    if isinstance(state, Core):
        return core_outcome.finish(state)
    return frugal_outcome.finish(state) if isinstance(state, Frugal) else outcome.finish(state)
