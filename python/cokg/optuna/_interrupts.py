"""Noticing Ctrl-C. Optuna tells a sampler nothing of it, so this looks at its loop's stacks."""

import sys
import threading
import traceback
from types import FrameType


class Interrupted(KeyboardInterrupt, Exception):
    """Ctrl-C within `after_trial`, where Optuna's loop breaks on anything but an Exception."""


def _calls(name: str, innermost: FrameType | None) -> list[FrameType]:
    frames = (frame for frame, _ in traceback.walk_stack(innermost))
    return [frame for frame in frames if frame.f_code.co_name == name]


def ended_this_trial() -> bool:
    """Say whether the trial that Optuna calls a failure was only interrupted."""
    runs = _calls("_run_trial", sys._getframe())
    return any(isinstance(run.f_locals.get("func_err"), KeyboardInterrupt) for run in runs)


def follow_main_thread() -> None:
    """Raise KeyboardInterrupt in a worker of `n_jobs`, once `optimize` has had one."""
    main = threading.main_thread().ident
    if main is None or main == threading.get_ident():
        return
    handled: object = sys._current_exceptions().get(main)
    # Before Python 3.12 it is a triple.
    error = handled[1] if isinstance(handled, tuple) else handled
    if isinstance(error, KeyboardInterrupt) and _calls("_optimize", sys._current_frames()[main]):
        raise KeyboardInterrupt
