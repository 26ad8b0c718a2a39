"""A coordinator in the background of this process."""

import logging
import math
import threading
import time
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cokg import _native
from cokg._answers import Answer, read_answer
from cokg._convert import FilePath, Study, build, names, study_source
from cokg._errors import CokgError
from cokg._folders import take_over
from cokg._jobs import finish, relay_logs
from cokg._page import Page, Worded

# How often `wait` looks for the answer, in seconds.
_PAUSE = 0.1


@dataclass(frozen=True)
class StudyStatus(Worded):
    """Where a study stands."""

    round: int
    """The one that is open; one past `rounds` while the last posteriors come in."""
    rounds: int
    done: bool
    sites: dict[str, str]
    """Where each that has joined stands."""
    waiting_for: list[str]
    not_joined: int
    """How many more sites it expects."""
    answer: Answer | None
    """The one so far."""


class Coordinator:
    """The coordinator of a study, over mutual TLS. Use `with`, or `start` and `stop`.

    The folder is the one that `cokg-server` uses, so either can go on where the other stopped.
    Starting on it again in the same process stops the earlier coordinator.

    Args:
        study: The path of a study file, or a dict of the same keys.
        state: The folder for its keys and its progress.
        host: Each name or IP address that sites dial.
        listen: Use "0.0.0.0:7700" for sites on other machines. Port 0 takes any that is free, but
            kits name the port, so after a restart their sites need `server`.
        live_page: An address such as "127.0.0.1:7701", to serve the live page and metrics there.
        page_token: What the live page asks for; needed to serve it beyond loopback.
    """

    def __init__(
        self,
        study: Study,
        state: FilePath,
        *,
        host: str | Iterable[str] = "localhost",
        listen: str = "127.0.0.1:7700",
        live_page: str | None = None,
        page_token: str | None = None,
    ) -> None:
        self._study, self._state = study_source(study), Path(state).absolute()
        self._hosts, self._listen = names(host), listen
        self._live_page, self._page_token = live_page, page_token
        self._job: _native.Job | None = None
        self.address: str | None = None
        """Where it listens, while it runs."""

    def __enter__(self) -> "Coordinator":
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> "Coordinator":
        """Start serving, unless it does already. It stays, past the answer, until `stop`."""
        if self._job is None or self._job.has_ended():
            # How an earlier run of this one ended has been logged.
            self._job = None
            take_over(self._state, Coordinator, self.stop)
            self._job, self.address = _native.serve(
                self._study,
                self._state,
                self._hosts,
                self._listen,
                live_page=self._live_page,
                page_token=self._page_token,
            )
            threading.Thread(target=_watch, args=[weakref.ref(self._job)], daemon=True).start()
        return self

    def stop(self) -> None:
        """Stop serving. Nothing is lost, and sites wait for the next `start`."""
        job, self._job, self.address = self._job, None, None
        if job is not None:
            job.stop()
            finish(job)

    def invite(
        self,
        site: str,
        out: FilePath | None = None,
        *,
        replace: bool = False,
        request: FilePath | None = None,
    ) -> Path:
        """Make a site's kit, once the coordinator has started, and give its path.

        Args:
            site: Its name.
            out: Where to write the kit; by default in the state folder. Send it privately.
            replace: Make a new kit for a site that was invited before, which ends its old one.
            request: A file from `cokg-agent request`. The kit then holds no key.
        """
        self._check_has_started()
        return _native.invite(self._state, site, out=out, replace=replace, request=request)

    def revoke(self, site: str) -> None:
        """Shut a site out. Rounds no longer wait for it."""
        self._check_has_started()
        _native.revoke(self._state, site)

    def status(self) -> StudyStatus:
        """Say where the study stands, and whom the round is waiting for."""
        self._check_has_started()
        json = _native.coordinator_status(self._state, False)
        return build(StudyStatus, json, answer=json["answer"] and read_answer(json["answer"]))

    def page(self) -> Page:
        """Give the study's page as it is now."""
        self._check_has_started()
        return Page(_native.coordinator_status(self._state, True)["page"])

    def wait(self, timeout: float | None = None) -> Answer:
        """Wait for the final answer, and raise TimeoutError after so many seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not (status := self.status()).done:
            if self._job is None or self._job.has_ended():
                self.stop()
                raise CokgError("the coordinator is not running; `start` it")
            if time.monotonic() >= deadline:
                raise TimeoutError(str(status))
            time.sleep(_PAUSE)
        json = _native.coordinator_status(self._state, True)
        return read_answer({**json["answer"], "page": json["page"]})

    def _check_has_started(self) -> None:
        if not self._state.is_dir():
            raise CokgError("this coordinator has never run; `start` it first")

    def _repr_html_(self) -> str | None:
        return self.page()._repr_html_() if self._job is not None else None


def _watch(reference: "weakref.ref[_native.Job]") -> None:
    """Pass on what a coordinator logs. The job is not held, so that it ends with its owner."""
    while (job := reference()) is not None and not job.has_ended():
        del job
        time.sleep(_PAUSE)
        relay_logs()
    if job is not None:
        try:
            job.result()
        except CokgError as error:
            logging.getLogger("cokg.server").error("the coordinator has stopped: %s", error)
