"""The three programs, as the wheel's entry points."""

import signal
import sys
from typing import NoReturn

from cokg import _native


def _run(name: str) -> NoReturn:
    # The program sees to Ctrl-C itself. Python's handler would hold it back until the end.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.run_program([name, *sys.argv[1:]]))


def cokg() -> NoReturn:
    """Run `cokg`."""
    _run("cokg")


def agent() -> NoReturn:
    """Run `cokg-agent`."""
    _run("cokg-agent")


def server() -> NoReturn:
    """Run `cokg-server`."""
    _run("cokg-server")
