"""`SeMIS`, the default method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.methods import settings
from semis_jax.methods.adaptive import moves
from semis_jax.methods.adaptive.course import proceed
from semis_jax.methods.adaptive.fit import fit_proposal
from semis_jax.methods.adaptive.ladder import climb_level
from semis_jax.methods.adaptive.outcome import finish
from semis_jax.methods.adaptive.prior import sample_prior
from semis_jax.methods.adaptive.rounds import run_round
from semis_jax.methods.adaptive.search import search_peaks
from semis_jax.methods.adaptive.state import Goals, Phase, State, initial_state, plan
from semis_jax.methods.contract import Outcome, Step
from semis_jax.methods.paper import PaperSeMIS


@dataclass(frozen=True)
class _WithKernel:
    """A step that moves chains. Each kernel has its own, so a run compiles only the one it uses."""

    step: Callable[..., State]
    kernel: moves.Kernel

    def __call__(self, model: Any, state: State, mesh: Mesh | None) -> State:
        if self.kernel is moves.hamiltonian and not model.differentiable:
            return state  # never reached, but traced under `jit`
        return self.step(self.kernel, model, state, mesh)


# In the order of `Phase`.
_STEPS = (
    Step(sample_prior, leads_to=(Phase.FIT,)),
    Step(
        _WithKernel(climb_level, moves.hamiltonian),
        leads_to=(Phase.HAMILTONIAN_ROUND, Phase.SEARCH),
    ),
    Step(_WithKernel(climb_level, moves.slices), leads_to=(Phase.SLICE_ROUND,)),
    Step(_WithKernel(run_round, moves.hamiltonian)),
    Step(_WithKernel(run_round, moves.slices)),
    Step(fit_proposal, uses_model=False),
    Step(search_peaks),
)


@dataclass(frozen=True)
class SeMIS:
    """Sequential multiple importance sampling with fitted proposals, which needs no tuning.

    It samples until the stated error of ln Z is at most `target_error` and the effective sample
    size is at least `min_ess`, or until it has made `max_calls` likelihood calls. A small
    `max_calls` is shared out between the stages. `SeMIS.paper()` gives the paper's method.
    """

    target_error: float = 0.02
    min_ess: int = 4000
    max_calls: int = 20_000_000

    def __post_init__(self) -> None:
        settings.store(
            self,
            target_error=settings.positive_number("target_error", self.target_error),
            min_ess=settings.whole_number("min_ess", self.min_ess, 0),
            max_calls=settings.whole_number("max_calls", self.max_calls, 100),
        )

    @staticmethod
    def paper(
        num_samples: int = 1000, level_probability: float = 0.1, **options: Any
    ) -> PaperSeMIS:
        """The method as Li, He and Liao give it. `options` are the other fields of `PaperSeMIS`."""
        return PaperSeMIS(num_samples, level_probability, **options)

    @property
    def steps(self) -> tuple[Step, ...]:
        return _STEPS

    @property
    def finish(self) -> Callable[[State], Outcome]:
        return finish

    def init(self, key: Array, dimension: int) -> State:
        sizes = plan(dimension, self.min_ess, self.max_calls)
        return initial_state(key, dimension, self._goals(), sizes)

    def reopen(self, state: State) -> State:
        return proceed(state._replace(goals=self._goals()), state.pending)

    def continues(self, stored: dict[str, Any]) -> bool:
        """The store of samples is sized by `min_ess`, so that alone can't be raised."""
        return self.min_ess <= stored["min_ess"]

    def _goals(self) -> Goals:
        return Goals(
            jnp.asarray(self.target_error, float),
            jnp.asarray(self.min_ess, float),
            jnp.asarray(self.max_calls, jnp.int32),
        )
