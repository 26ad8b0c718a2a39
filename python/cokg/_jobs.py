"""Waiting for the native module's work, and passing on what it logs."""

import logging
from collections.abc import Callable
from typing import Any

from cokg import _native

_LOGGERS = {"cokg_agent": "cokg.agent", "cokg_server": "cokg.server"}


def relay_logs() -> None:
    """Give the native module's lines to `logging`."""
    for level, crate, line in _native.take_logs():
        logging.getLogger(_LOGGERS.get(crate, "cokg")).log(level, "%s", line)


def finish(
    job: _native.Job,
    evaluate: Callable[[_native.Evaluation], None] | None = None,
    meanwhile: Callable[[], None] | None = None,
) -> Any:
    """Wait for a job's result. Any exception, such as Ctrl-C's, first ends the job."""
    try:
        while not job.has_ended():
            evaluation = job.poll()
            relay_logs()
            if evaluation is not None and evaluate is not None:
                evaluate(evaluation)
            if meanwhile is not None and not job.has_ended():
                meanwhile()
    except BaseException:
        job.stop()
        while not job.has_ended():
            job.poll()
        raise
    finally:
        relay_logs()
    return job.result()
