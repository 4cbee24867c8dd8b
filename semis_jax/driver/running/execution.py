"""Carry a job through, batch by batch, with progress and checkpoints around the steps."""

import contextlib
import dataclasses
import os
import traceback
from typing import Any

import jax

from semis_jax.driver.auditing import slips
from semis_jax.driver.devices import is_follower
from semis_jax.driver.results.result import Result
from semis_jax.driver.running import assembly
from semis_jax.driver.running.job import Job
from semis_jax.driver.running.progress import Progress
from semis_jax.driver.running.review import Reviewer
from semis_jax.driver.running.runners import Runner, drive
from semis_jax.driver.storage.checkpoint import Checkpoint, Position
from semis_jax.maths.runtime.compilation import announcing
from semis_jax.methods.contract import DONE, Status

EDITED_ARGS = (
    "The values of {names} have been changed in place since the model was built, and this result "
    "is for the values that it copied then. For the new ones, use model.with_args(...) or build "
    "the model again."
)


def execute(
    job: Job, width: int, progress: bool | None, path: str | os.PathLike[str] | None
) -> list[Result]:
    is_replica = is_follower(job.mesh)
    job.model.clear_pending()
    with contextlib.ExitStack() as stack:
        if job.mesh is not None:
            stack.enter_context(jax.set_mesh(None))  # the caller's may have other axes
        runs = len(job.words) if job.is_study else None
        display = stack.enter_context(Progress(False if is_replica else progress, runs))
        stack.enter_context(announcing(display.compiling))
        _refuse_slip(job)
        checkpoint = None if path is None else Checkpoint(path, job)
        position = (checkpoint and checkpoint.resume()) or Position([], width, None)
        if checkpoint:
            stack.enter_context(checkpoint.interrupts)
        results = _Execution(job, display, checkpoint).complete(position)
    unsaved = checkpoint and checkpoint.error
    notes: tuple[str, ...] = (assembly.UNSAVED.format(error=unsaved),) if unsaved else ()
    if job.args is None and (edited := job.source._arguments.edited()):
        notes += (EDITED_ARGS.format(names=", ".join(f"args[{place}]" for place in edited)),)
    return [
        dataclasses.replace(result, warnings=result.warnings + notes, _replica=is_replica)
        for result in results
    ]


def _refuse_slip(job: Job) -> None:
    """Before any sampling. A slip in only some data sets fails only their runs, afterwards."""
    others = range(1, 1 if job.args is None else len(job.words))
    slip = slips.slip_in_prior(job.source, job.model)
    if slip and all(slips.may_slip(job.model_of(run)) for run in others):
        raise ValueError(slip)


class _Execution:
    def __init__(self, job: Job, display: Progress, checkpoint: Checkpoint | None) -> None:
        self.job, self.display, self.checkpoint = job, display, checkpoint
        self.raised: list[Exception] = []
        self.reviewer = Reviewer(job)

    def complete(self, position: Position) -> list[Result]:
        results, width, state = position
        runs = len(self.job.words)
        if len(results) == runs:
            return results
        while len(results) < runs:
            batch, last = self._complete_batch(Position(results, width, state))
            results, state = results + batch, None
        if len(self.raised) == runs:
            raise self.raised[0]  # not one run's failure, but a fault in the likelihood
        if self.checkpoint:  # a single run keeps its state too, so that it can be taken further
            self.checkpoint.write(Position(results, width, None if self.job.is_study else last))
        return results

    def _complete_batch(self, position: Position) -> tuple[list[Result], Any]:
        """The results of the next batch, and its last state."""
        job, first = self.job, len(position.results)
        runner = job.runner(first, position.width)

        def after_step(state: Any, status: Status) -> None:
            self._after_step(runner, position._replace(state=state), status)

        state = runner.start() if position.state is None else position.state
        try:
            state = drive(runner, state, after_step)
        except Exception as error:
            if not (job.is_study and job.model.on_host):
                raise
            self.raised.append(error)
            text = " ".join("".join(traceback.format_exception_only(error)).split())
            blank = assembly.assemble(runner.finish(runner.start())[0], job, first)
            return [assembly.as_failure(blank, assembly.RAISED.format(error=text))], None
        finished = enumerate(runner.finish(state), first)
        return [self.reviewer.result(run, each) for run, each in finished], state

    def _after_step(self, runner: Runner, position: Position, status: Status) -> None:
        if self.checkpoint:
            self.checkpoint.note_unsaved(True)
        self.display.update(status, len(position.results))
        # A run that fails leaves its last good checkpoint, to go on from once the cause is gone.
        if self.checkpoint and (self.job.is_study or not assembly.failed(status)):
            is_last = not self.job.is_study and bool(status.phase == DONE)
            self.checkpoint.after_step(runner, position, is_last)
