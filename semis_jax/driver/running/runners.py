"""One run and a batch of runs behind one interface, and the host loop over either."""

import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from semis_jax.driver import memory, programs
from semis_jax.driver.devices import fetch, place
from semis_jax.driver.results.labelling import in_one_copy
from semis_jax.driver.results.record import OneCopy
from semis_jax.maths.runtime.compilation import Call, compile_together, has_accelerator
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.symmetry import fold, is_trivial
from semis_jax.maths.variates import typed_key
from semis_jax.methods import overflow
from semis_jax.methods.contract import DONE, Method, Outcome, Status, steps_for
from semis_jax.methods.cost import calls_worth_optimising
from semis_jax.modelling.bridges import relay
from semis_jax.modelling.bridges.numpy_model import brief_samples_of, new_visit, samples_of
from semis_jax.modelling.model import Model
from semis_jax.modelling.names import flatten_named

# An easy run makes this many calls.
USUAL_CALLS = 2**14

_LOG = logging.getLogger("semis_jax")


class Finished(NamedTuple):
    """A run's outcome and its samples, as NumPy arrays."""

    outcome: Any  # an `Outcome`
    samples: Any
    one_copy: OneCopy | None = None


class Single:
    """One run, whose chains share the mesh."""

    def __init__(
        self, model: Model, method: Method, mesh: Mesh | None, words: np.ndarray, points: Any = None
    ):
        self.model, self.method, self.mesh, self.words = place(model, mesh), method, mesh, words
        self.points = points
        self._has_met_nan = False
        self._calls_worth_optimising = calls_worth_optimising(model)
        self.visit = new_visit(model)

    def start(self) -> Any:
        if self.method.starts_on_host:
            state = self.method.init(typed_key(self.words), self.model.dimension)
        else:
            state = programs.start(self.method, self.model.dimension, self.words)
        state = _started(self.method, state, self.points)
        return state if self.mesh is None else self.place(state)

    def place(self, state: Any) -> Any:
        return place(state, self.mesh) if self._is_compiled(state) else state

    def is_live(self, status: Status) -> np.ndarray:
        return np.atleast_1d(status.phase != DONE)

    def step(self, state: Any, status: Status) -> Any:
        with self.visit.attended():
            state = self._advance(state, status)
        if _LOG.isEnabledFor(logging.DEBUG):
            with relay.numpy_silenced():
                reason = self.method.explain(state)
            _LOG.debug("after %d calls, %s", state.status.tally.calls, reason)
        if self.visit.blobs is not None:
            self.visit.blobs.keep_only(_rows_of(state, self.model.dimension))
        return state

    def _advance(self, state: Any, status: Status) -> Any:
        step = steps_for(self.method.steps, state)[status.phase]
        if not step.on_host:
            advance, arguments = self.call_of(int(status.phase), state, int(status.tally.calls))
            return advance(*arguments)
        model = self.model if step.uses_model else None
        if self._is_compiled(state):
            state = fetch(state, self.mesh)
        if step.grows_to is not None:
            memory.require_room_to_grow(step.grows_to(model, state), self.model.dimension)
        with relay.numpy_silenced():
            return self.place(step.advance(model, state, self.mesh))

    def call_of(self, phase: int, state: Any, calls: int = 0) -> Call:
        step = steps_for(self.method.steps, state)[phase]
        calls = USUAL_CALLS if step.is_rare else max(calls, USUAL_CALLS)
        is_light = step.is_brief and calls < self._calls_worth_optimising
        advance = programs.advance_briefly if is_light else programs.advance
        return advance, (step, self.mesh, self.model if step.uses_model else None, state)

    def conclusion(self, state: Any) -> Outcome:
        if self._is_compiled(state):
            return programs.conclude(self.method.finish, state)
        with relay.numpy_silenced():
            return self.method.finish(state)

    def finish(self, state: Any, is_brief: bool = False) -> dict[int, Finished]:
        """If `is_brief`, the samples lack whatever may cost as much as a likelihood call each."""
        whole, one_copy = self.conclusion(state), None
        outcome, samples = self._sampled(whole, is_brief)
        if not is_trivial(symmetry := outcome.symmetry):
            whole = fetch(whole, self.mesh)
            # Blobs are at hand in the run's own copy, and would cost calls in another.
            if self.visit.blobs is None:
                positions = in_one_copy(symmetry, whole.positions, whole.log_weights)
            else:
                positions = fold(symmetry, whole.positions)
            whole = whole._replace(positions=positions, status=outcome.status)
            copy, its_samples = self._sampled(whole, is_brief)
            outcome = outcome._replace(status=copy.status)
            one_copy = OneCopy(copy.positions, flatten_named(its_samples))
        return {0: Finished(outcome, samples, one_copy)}

    def _sampled(self, outcome: Outcome, is_brief: bool) -> tuple[Any, Any]:
        """It is trimmed, and counts any calls that its samples took."""
        samples = programs.report(self.model, outcome.positions)
        outcome, samples, _ = _trim(fetch(Finished(outcome, samples), self.mesh))
        complete = brief_samples_of if is_brief else samples_of
        samples, calls = complete(self.model, samples, outcome.positions, self.visit)
        tally = outcome.status.tally._replace(calls=outcome.status.tally.calls + calls)
        return outcome._replace(status=outcome.status._replace(tally=tally)), samples

    def reviewed(self, state: Any, status: Status) -> tuple[Any, Status]:
        """Most NaN is a fault, which shouldn't cost a whole run to hear of."""
        if self._has_met_nan or not status.tally.nans:
            return state, status
        self._has_met_nan = True
        status = overflow.judged(self.model, status)
        return self.place(state._replace(status=status)), status

    def _is_compiled(self, state: Any) -> bool:
        return not all(step.on_host for step in steps_for(self.method.steps, state))


def _started(method: Any, state: Any, points: np.ndarray | None) -> Any:
    return state if points is None else method.started(state, points)


def _rows_of(state: Any, dimension: int) -> Iterator[np.ndarray]:
    """All in a state that could be positions, whichever method it is of."""
    for leaf in jax.tree.leaves(state):
        if np.shape(leaf)[-1:] == (dimension,):
            yield np.asarray(leaf).reshape(-1, dimension)


class Batch:
    """Runs in the lanes of vectorised programs. Lanes that aren't `wanted` only fill it."""

    def __init__(
        self,
        model: Model,
        method: Method,
        mesh: Mesh | None,
        words: np.ndarray,
        args: Any,
        wanted: np.ndarray,
        points: Any = None,
    ):
        self.model, self.method, self.mesh = place(model, mesh), method, mesh
        self.words, self.args, self.wanted = words, self.place(args), wanted
        self._on_host, self.points = (model, args), points
        self.group = memory.group_width(method, len(words) // (1 if mesh is None else mesh.size))

    def start(self) -> Any:
        state = programs.start_batch(self.method, self.model.dimension, self.words, self.wanted)
        return self.place(_started(self.method, state, self.points))

    def can_refill(self, state: Any) -> bool:
        """Not if it is laid out otherwise than a new one, as from another version or device."""
        arguments = self.method, self.model.dimension, self.words, self.wanted
        fresh = jax.tree.leaves(programs.start_batch.jitted.eval_shape(*arguments))
        return [leaf.shape for leaf in fresh] == [leaf.shape for leaf in jax.tree.leaves(state)]

    def refilled(self, state: Any, is_new: np.ndarray) -> Any:
        """With these lanes at their start."""
        return programs.choose_lanes(self.place(is_new), self.start(), state)

    def place(self, state: Any) -> Any:
        return place(state, self.mesh, split=True)

    def is_live(self, status: Status) -> np.ndarray:
        """A run that needs the host is finished alone."""
        leaving = [phase for phase, step in enumerate(self.method.steps) if step.on_host]
        return ~np.isin(status.phase, [DONE, *leaving])

    def step(self, state: Any, status: Status) -> Any:
        """That of the lowest phase, so that the runs gather for the later ones."""
        advance, arguments = self.call_of(status.phase[self.is_live(status)].min(), state)
        return advance(*arguments)

    def call_of(self, phase: int, state: Any) -> Call:
        step = self.method.steps[phase]
        model, args = (self.model, self.args) if step.uses_model else (None, None)
        arguments = step, self.mesh, self.group, np.int32(phase), model, args, state
        return programs.advance_batch, arguments

    def conclusion(self, state: Any) -> Outcome:
        return programs.conclude_batch(self.method.finish, state)

    def finish(self, state: Any) -> dict[int, Finished]:
        """The runs that have ended, by their lanes."""
        outcomes = self.conclusion(state)
        group = self.group if self.mesh is None else len(self.words)  # which the devices share out
        samples = programs.report_batch(group, self.model, self.args, outcomes.positions)
        stacked, status = fetch((Finished(outcomes, samples), state.status), self.mesh)
        return {
            lane: _trim(pick(stacked, lane))
            if status.phase[lane] == DONE
            else self._alone(state, lane)
            for lane in np.flatnonzero(self.wanted & ~self.is_live(status)).tolist()
        }

    def _alone(self, state: Any, lane: int) -> Finished:
        model, args = self._on_host
        model = model if args is None else model.with_args(pick(args, lane))
        runner = Single(model, self.method, None, self.words[lane])
        own = fetch(programs.one_lane(state, lane), self.mesh)
        return runner.finish(drive(runner, own, lambda *_: None))[0]

    def reviewed(self, state: Any, status: Status) -> tuple[Any, Status]:
        return state, status


Runner = Single | Batch


def drive(runner: Runner, state: Any, after_step: Callable[[Any, Status], bool | None]) -> Any:
    """Step until no run is live, or `after_step` says that it is enough."""
    status = fetch(state.status, runner.mesh)
    if has_accelerator() and not np.any(status.tally.calls):  # its host has cores to spare
        phases = runner.method.usual_phases(runner.model)
        compile_together(runner.call_of(phase, state) for phase in phases)
    while runner.is_live(status).any():
        state = runner.step(state, status)
        status = fetch(state.status, runner.mesh)
        runner.model.raise_pending()
        state, status = runner.reviewed(state, status)
        if after_step(state, status):
            break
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
