"""One run and a batch of runs behind one interface, and the host loop over either."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from semis_jax.driver import programs
from semis_jax.driver.devices import fetch, place
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import typed_key
from semis_jax.methods import overflow
from semis_jax.methods.contract import DONE, Method, Outcome, Status, Step
from semis_jax.modelling.bridges import relay
from semis_jax.modelling.model import Model


class Finished(NamedTuple):
    """A run's outcome and its samples, as NumPy arrays."""

    outcome: Any  # an `Outcome`
    samples: Any


class Single:
    """One run, whose chains share the mesh."""

    def __init__(self, model: Model, method: Method, mesh: Mesh | None, words: np.ndarray):
        self.model, self.method, self.mesh, self.words = place(model, mesh), method, mesh, words
        self._has_met_nan = False

    def start(self) -> Any:
        if self.method.runs_in_numpy:
            with relay.numpy_silenced():
                return self.method.init(typed_key(self.words), self.model.dimension)
        state = programs.start(self.method, self.model.dimension, self.words)
        return state if self.mesh is None else self.place(state)

    def place(self, state: Any) -> Any:
        return state if self.method.runs_in_numpy else place(state, self.mesh)

    def step(self, phase: int, state: Any) -> Any:
        state = self._advance(self.method.steps[phase], state)
        if self._has_met_nan or not (status := fetch(state.status, self.mesh)).tally.nans:
            return state
        # Most NaN is a fault, which shouldn't cost a whole run to hear of.
        self._has_met_nan = True
        self.model.raise_pending()
        return state._replace(status=self.place(overflow.judged(self.model, status)))

    def _advance(self, step: Step, state: Any) -> Any:
        model = self.model if step.uses_model else None
        if not self.method.runs_in_numpy:
            return programs.advance(step, self.mesh, model, state)
        with relay.numpy_silenced():
            return step.advance(model, state, self.mesh)

    def conclusion(self, state: Any) -> Outcome:
        if not self.method.runs_in_numpy:
            return programs.conclude(self.method.finish, state)
        with relay.numpy_silenced():
            return self.method.finish(state)

    def finish(self, state: Any) -> list[Finished]:
        outcome = self.conclusion(state)
        samples = programs.report(self.model, outcome.positions)
        return [_trim(fetch(Finished(outcome, samples), self.mesh))]


class Batch:
    """`width` runs in one vectorised program. Lanes beyond the keys only fill it."""

    def __init__(
        self,
        model: Model,
        method: Method,
        mesh: Mesh | None,
        words: np.ndarray,
        args: Any,
        width: int,
    ):
        self.count, self.wanted = len(words), np.arange(width) < len(words)
        self.model, self.method, self.mesh = place(model, mesh), method, mesh
        self.words, args = jax.tree.map(lambda x: x[np.arange(width) % len(x)], (words, args))
        self.args = self.place(args)

    def start(self) -> Any:
        dimension = self.model.dimension
        return self.place(programs.start_batch(self.method, dimension, self.words, self.wanted))

    def place(self, state: Any) -> Any:
        return place(state, self.mesh, split=True)

    def step(self, phase: int, state: Any) -> Any:
        step = self.method.steps[phase]
        model, args = (self.model, self.args) if step.uses_model else (None, None)
        return programs.advance_batch(step, self.mesh, np.int32(phase), model, args, state)

    def conclusion(self, state: Any) -> Outcome:
        return programs.conclude_batch(self.method.finish, state)

    def finish(self, state: Any) -> list[Finished]:
        outcomes = self.conclusion(state)
        samples = programs.report_batch(self.model, self.args, outcomes.positions)
        stacked = fetch(Finished(outcomes, samples), self.mesh)
        return [_trim(pick(stacked, index)) for index in range(self.count)]


Runner = Single | Batch


def drive(runner: Runner, state: Any, after_step: Callable[[Any, Status], None]) -> Any:
    """Run the step of the lowest phase that any run is in, until all are done."""
    status = fetch(state.status, runner.mesh)
    while np.any(status.phase != DONE):
        state = runner.step(int(status.phase[status.phase != DONE].min()), state)
        status = fetch(state.status, runner.mesh)
        runner.model.raise_pending()
        after_step(state, status)
    return state


def _trim(finished: Finished) -> Finished:
    """Copies without the empty places, so that no result keeps a whole batch alive."""
    outcome = finished.outcome
    kept = outcome.log_weights > -np.inf
    points = (outcome.positions, outcome.log_likelihoods, outcome.log_weights, finished.samples)
    positions, log_likelihoods, log_weights, samples = jax.tree.map(lambda x: x[kept], points)
    rest = outcome._replace(
        positions=None,
        log_likelihoods=None,
        log_weights=None,
        levels=pick(outcome.levels, slice(int(outcome.status.num_levels))),
    )
    outcome = jax.tree.map(np.array, rest)._replace(
        positions=positions, log_likelihoods=log_likelihoods, log_weights=log_weights
    )
    return Finished(outcome, samples)
