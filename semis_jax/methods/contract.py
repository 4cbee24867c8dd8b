"""What the driver asks of a method.

A run is a state machine. `state.status.phase` indexes those of `method.steps` that take the state,
and the run ends when it is `DONE`. Each step sets the next phase itself, and is one program unless
it is on the host. The goals are in the state, so a new key, data set or budget compiles nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.symmetry import Symmetry
from semis_jax.modelling.evaluation import NO_FAULT, Tally, empty_tally

DONE = -1


class Status(NamedTuple):
    """The part of every method's state that the driver reads, as `state.status`."""

    phase: Array
    flags: Array  # a bit set of `Flag`
    tally: Tally
    num_levels: Array
    log_evidence: Array  # running figures, for progress; NaN until known
    log_evidence_error: Array


class Levels(NamedTuple):
    """A row a level. Level i has the density prior × min(L / cap, 1)^power / normaliser.

    The default method leaves out the minimum, and its cap is the largest L seen before the level.
    """

    threshold: Array  # ln cap
    power: Array
    log_normaliser: Array
    calls: Array  # made in this level alone
    movement: Array  # of the chains from their seeds: 0 for none, about 1 for forgotten
    log_evidence: Array  # the running estimate after this level, or NaN
    log_evidence_error: Array


class Outcome(NamedTuple):
    """A finished run, as arrays of static shape."""

    status: Status  # with the final ln Z, error and flags
    log_evidence_sis: Array
    ess: Array  # allows for correlation
    weight_ess: Array  # the paper's Eq. 9
    positions: Array  # in standard-normal space
    log_likelihoods: Array
    log_weights: Array  # normalised; -inf marks an empty place
    levels: Levels  # rows from `status.num_levels` on are empty
    symmetry: Symmetry  # that the run found; the positions are scattered over all its copies


class Standing(NamedTuple):
    """Where a run that hasn't ended stands."""

    stage: str  # what it does next, in a few plain words
    # Only its goals keep it going, so ln Z, its error and the verdict hold as they are.
    is_settled: bool = False
    # If so: what its estimate rests on and what the goals need, in a unit of about constant time.
    work: float = 0.0
    needed_work: float = 0.0


class Step(NamedTuple):
    """`advance(model, state, mesh) -> state`, hashable and equal between equal methods."""

    advance: Callable[..., Any]
    # A step that is passed None for the model shares its program between models.
    uses_model: bool = True
    # The class of state that it takes, where a method has more than one.
    takes: type = object
    # It takes NumPy arrays and is never traced, so a run leaves its batch for it.
    on_host: bool = False
    # Most runs end after a few such steps, which may take less time than optimising them would.
    is_brief: bool = False
    # Even a long run takes it only once or twice, so that is no reason to optimise it.
    is_rare: bool = False
    # If it gives a far larger state: its bytes, from the model and this state.
    grows_to: Callable[..., int] | None = None


class Method(Protocol):
    """Immutable, hashable settings. A state is a pytree of arrays, with raw key data for keys."""

    @property
    def max_calls(self) -> int: ...

    @property
    def starts_on_host(self) -> bool:
        """Whether `init` works in NumPy given a concrete key, and so needs no program."""

    @property
    def traced(self) -> "Method":
        """The method as it runs under `jit` and `vmap`, where it comes to no step on the host."""

    @property
    def steps(self) -> tuple[Step, ...]: ...

    @property
    def finish(self) -> Callable[[Any], Outcome]:
        """A function of the state alone, equal between methods that share their steps."""

    def usual_phases(self, model: Any) -> Sequence[int]:
        """Those that most runs of this model come to, whose programs are worth making ahead."""

    def init(self, key: Array, dimension: int) -> Any:
        """The state before any call, in phase 0. `key` is a typed threefry key."""

    def standing(self, state: Any) -> Standing:
        """Of one run, between two steps. It compiles nothing, and calls no likelihood."""

    def explain(self, state: Any) -> str:
        """For the log: what one run does next, and why."""

    def reopen(self, state: Any) -> Any:
        """A stored state under these settings' goals; unchanged if the goals are the same."""

    def continues(self, stored: dict[str, Any]) -> bool:
        """Whether a state made under the `stored` fields of this class can be reopened."""

    def recover(self, stored: dict[str, Array], version: int, is_lane: bool) -> Any:
        """One run's state from a checkpoint's arrays, by name, which aren't laid out as it is now.

        None if they can't be made into one. Those of a batch's lanes must all be laid out alike.
        """


def steps_for(steps: tuple[Step, ...], state: Any) -> list[Step]:
    """By phase."""
    return [step for step in steps if isinstance(state, step.takes)]


def initial_status(dimension: int, xp: Any = jnp) -> Status:
    zero, unknown = xp.zeros((), xp.int32), xp.full((), xp.nan, float)
    return Status(zero, zero, empty_tally(dimension, xp), zero, unknown, unknown)


def empty_levels(count: int, xp: Any = jnp) -> Levels:
    unknown = xp.full(count, xp.nan, float)
    return Levels(unknown, unknown, unknown, xp.zeros(count, xp.int32), unknown, unknown, unknown)


def with_phase(status: Status, phase: Array) -> Status:
    """Go on to `phase`, unless the likelihood has returned an invalid value."""
    xp = namespace(status.phase, phase)
    phase = xp.where(status.tally.fault == NO_FAULT, phase, DONE)
    return status._replace(phase=phase.astype(xp.int32))
