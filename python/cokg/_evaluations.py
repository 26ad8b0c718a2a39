"""Calling the user's objective, in this thread or on an executor."""

import logging
import math
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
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


def _call(objective: Objective, point: Point, _ticket: str = "") -> _Numbers:
    """Evaluate a point. The ticket keeps Dask from answering a repeat with the earlier result."""
    result = objective(point)
    if result is None:
        raise TypeError("the objective returned None; return its result, or NaN for a failure")
    if not isinstance(result, Mapping):
        return number(result)
    # Like a program's output, it may hold more than the outcomes.
    numeric = (entry for entry in result.items() if _is_number(entry[1]))
    return {str(name): number(value) for name, value in numeric}


def _is_number(value: object) -> bool:
    return isinstance(value, SupportsFloat) and math.prod(getattr(value, "shape", ())) == 1


class Evaluations:
    """Those of one job."""

    def __init__(self, objective: Objective, executor: Executor | None) -> None:
        if not callable(objective):
            raise TypeError(f"the objective must be a function of a point, not {objective!r}")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor; Dask's is client.get_executor()"
            )
        self.records: list[Record] = []
        self._objective, self._executor = objective, executor
        self._running: set[Future[_Numbers]] = set()
        self._last_error: Exception | None = None
        self._breakdown: BaseException | None = None

    def serve(self, job: _native.Job) -> Any:
        """Evaluate what the job asks for, and give its result."""
        try:
            return finish(job, partial(self._begin, job))
        except CokgError as error:
            if self._breakdown is not None:
                raise CokgError(
                    f"the executor has stopped working ({self._breakdown!r}); start another. "
                    "With a `state`, the study goes on from here"
                ) from self._breakdown
            raise error from self._last_error
        finally:
            for future in self._running.copy():
                future.cancel()

    def _begin(self, job: _native.Job, evaluation: _native.Evaluation) -> None:
        if self._executor is None:
            self._end(evaluation, partial(_call, self._objective, evaluation.point()))
            return
        try:
            ticket = uuid.uuid4().hex
            future = self._executor.submit(_call, self._objective, evaluation.point(), ticket)
        except BrokenExecutor as error:
            self._break_down(job, error)
            return
        self._running.add(future)
        future.add_done_callback(partial(self._settle, job, evaluation))

    def _break_down(self, job: _native.Job, cause: BaseException) -> None:
        self._breakdown = self._breakdown or cause
        job.stop()

    def _settle(
        self, job: _native.Job, evaluation: _native.Evaluation, future: Future[_Numbers]
    ) -> None:
        self._running.discard(future)
        error = CancelledError() if future.cancelled() else future.exception()
        # These say nothing against the point, so it stays in hand.
        if error is not None and (
            isinstance(error, BrokenExecutor | CancelledError) or not isinstance(error, Exception)
        ):
            self._break_down(job, error)
        else:
            self._end(evaluation, future.result)

    def _end(self, evaluation: _native.Evaluation, result: Callable[[], _Numbers]) -> None:
        point = evaluation.point()
        try:
            found = result()
        except Exception as error:
            _LOG.warning("the objective failed at %s", point, exc_info=error)
            self._last_error = error
            self.records.append(Record(point, None))
            evaluation.fail(f"raised {error!r}".encode(errors="replace").decode())
            return
        self._last_error = None
        is_failure = not isinstance(found, dict) and not math.isfinite(found)
        self.records.append(Record(point, None if is_failure else found))
        evaluation.finish(list(found.items()) if isinstance(found, dict) else found)
