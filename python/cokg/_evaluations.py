"""Calling the user's objective, in this thread or on an executor."""

import logging
import math
import traceback
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, SupportsFloat, TypeAlias

from cokg import _native
from cokg._answers import Record
from cokg._convert import Point, Result, number
from cokg._errors import CokgError
from cokg._jobs import finish

Objective: TypeAlias = Callable[[Point], Result]
_Numbers: TypeAlias = float | dict[str, float]

_LOG = logging.getLogger("cokg")
# Dask's and Ray's errors for an evaluation that ended its worker each time that it was tried.
_FATAL_TO_WORKERS = ("KilledWorker", "OutOfMemoryError", "WorkerCrashedError")


@dataclass(frozen=True)
class _Raised:
    """The objective's exception. It is returned, so that one which is raised is the executor's."""

    summary: str
    trace: str
    error: BaseException | None = None

    @classmethod
    def of(cls, error: BaseException) -> "_Raised":
        return cls(repr(error), "".join(traceback.format_exception(error)).rstrip(), error)

    def __reduce__(self) -> tuple[type["_Raised"], tuple[str, str]]:
        # Many exceptions do not survive pickling.
        return _Raised, (self.summary, self.trace)


def _call(objective: Objective, point: Point, _ticket: str = "") -> _Numbers | _Raised:
    """Evaluate a point. The ticket keeps Dask from answering a repeat with the earlier result."""
    try:
        return _numbers(objective(point))
    except Exception as error:
        return _Raised.of(error)


def _numbers(result: Result) -> _Numbers:
    if result is None:
        raise TypeError("the objective returned None; return its result, or NaN for a failure")
    if not isinstance(result, Mapping):
        return number(result)
    # Like a program's output, it may hold more than the outcomes.
    return {str(name): number(value) for name, value in result.items() if _is_number(value)}


def _is_number(value: object) -> bool:
    is_single = math.prod(getattr(value, "shape", ())) == 1
    return isinstance(value, SupportsFloat) and is_single and not isinstance(value, str | bytes)


class Evaluations:
    """Those of one job."""

    def __init__(
        self, objective: Objective | Sequence[Objective], executor: Executor | None
    ) -> None:
        each = objective if isinstance(objective, list | tuple) else [objective]
        if not all(map(callable, each)):
            raise TypeError(f"the objective must be a function of a point, not {objective!r}")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor; Dask's is client.get_executor()"
            )
        if isinstance(executor, ProcessPoolExecutor):
            # It forks at its first task, and forks would keep a state folder locked past a crash.
            executor.submit(int)
        self.records: list[Record] = []
        self._objective, self._executor = objective, executor
        self._running: set[Future[_Numbers | _Raised]] = set()
        self._last_error: BaseException | None = None
        self._breakdown: BaseException | None = None

    def serve(self, job: _native.Job) -> Any:
        """Evaluate what the job asks for, and give its result."""
        try:
            return finish(job, partial(self._begin, job))
        except CokgError as error:
            if self._breakdown is not None:
                raise CokgError(
                    f"the executor cannot run the objective ({self._breakdown!r}); mend that, or "
                    "start another. With a `state`, the study goes on from here"
                ) from self._breakdown
            raise error from self._last_error
        finally:
            for future in self._running.copy():
                future.cancel()

    def _begin(self, job: _native.Job, evaluation: _native.Evaluation) -> None:
        if callable(self._objective):
            objective = self._objective
        elif evaluation.site < len(self._objective):
            objective = self._objective[evaluation.site]
        else:
            self._break_down(job, ValueError("the state has more sites than there are objectives"))
            return
        if self._executor is None:
            self._end(evaluation, _call(objective, evaluation.point()))
            return
        try:
            ticket = uuid.uuid4().hex
            future = self._executor.submit(_call, objective, evaluation.point(), ticket)
        except BrokenExecutor as error:
            self._break_down(job, error)
            return
        self._running.add(future)
        future.add_done_callback(partial(self._settle, job, evaluation))

    def _break_down(self, job: _native.Job, cause: BaseException) -> None:
        self._breakdown = self._breakdown or cause
        job.stop()

    def _settle(
        self, job: _native.Job, evaluation: _native.Evaluation, future: Future[_Numbers | _Raised]
    ) -> None:
        self._running.discard(future)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            self._end(evaluation, future.result())
        elif type(error).__name__ in _FATAL_TO_WORKERS:
            self._end(evaluation, _Raised.of(error))
        else:
            # That says nothing against the point, so it stays in hand.
            self._break_down(job, error)

    def _end(self, evaluation: _native.Evaluation, found: _Numbers | _Raised) -> None:
        point = evaluation.point()
        if isinstance(found, _Raised):
            _LOG.warning("the objective failed at %s\n%s", point, found.trace)
            self._last_error = found.error
            self.records.append(Record(point, None))
            evaluation.fail(f"raised {found.summary}".encode(errors="replace").decode())
            return
        self._last_error = None
        is_failure = not isinstance(found, dict) and not math.isfinite(found)
        self.records.append(Record(point, None if is_failure else found))
        evaluation.finish(list(found.items()) if isinstance(found, dict) else found)
