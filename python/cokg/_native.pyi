from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, final

from cokg._privacy import Privacy

_Path: TypeAlias = str | PathLike[str]
_Study: TypeAlias = _Path | dict[str, Any]
_Table: TypeAlias = _Path | bytes

__all__ = [
    "MAX_OUTCOMES",
    "MAX_PARAMETERS",
    "VERSION",
    "Evaluation",
    "Job",
    "Member",
    "Solo",
    "coordinator_status",
    "invite",
    "optimize",
    "revoke",
    "run_program",
    "serve",
    "simulate",
    "take_logs",
]

VERSION: str
MAX_PARAMETERS: int
MAX_OUTCOMES: int

@final
class Evaluation:
    @property
    def site(self) -> int: ...
    def point(self) -> dict[str, Any]: ...
    def finish(self, results: float | list[tuple[str, float]]) -> None: ...
    def fail(self, cause: str) -> None: ...

@final
class Job:
    def poll(self) -> Evaluation | None: ...
    def has_ended(self) -> bool: ...
    def stop(self) -> None: ...
    def result(self) -> Any: ...

@final
class Member:
    def __new__(
        cls,
        state: _Path,
        by_hand: bool,
        *,
        kit: _Path | None = None,
        server: str | None = None,
        privacy: Privacy | None = None,
        budget: int | None = None,
        count: int | None = None,
        accept_changes: bool = False,
        carry_over: bool = False,
    ) -> Member: ...
    def ask(self, wait: bool) -> Job: ...
    def tell(
        self,
        id: str,
        readings: list[tuple[str | None, float, float | None]],
        actual: dict[str, Any],
        corrects: bool,
    ) -> Job: ...
    def drop(self, id: str) -> Job: ...
    def send(self) -> Job: ...
    def run(self, is_concurrent: bool) -> Job: ...
    def lend(self) -> Job: ...
    def leave(self, withdraw: bool) -> Job: ...
    def status(self) -> Job: ...
    def answer(self) -> Job: ...
    def outline(self) -> Job: ...
    def records(self) -> Job: ...
    def export(self, all: bool) -> Job: ...
    def page(self) -> Job: ...
    def import_table(
        self,
        table: _Table,
        study: _Study | None,
        *,
        result_column: str | None = None,
        sd_column: str | None = None,
        ignore: list[str] = ...,
        decimal: str | None = None,
        sheet: str | None = None,
        skip_bad_rows: bool = False,
    ) -> Job: ...
    def audit(self, study: _Study | None, *, privacy: Privacy | None = None) -> Job: ...

@final
class Solo:
    def __new__(cls, study: _Study) -> Solo: ...
    def next_point(
        self,
        results: list[tuple[list[float], list[float]]],
        pending: list[list[float]],
        number: int,
    ) -> list[float] | None: ...
    def questioned(self) -> list[int]: ...

def optimize(
    study: _Study,
    state: _Path | None,
    is_concurrent: bool,
    related: list[_Table],
    *,
    privacy: Privacy | None = None,
    sites: int | None = None,
) -> Job: ...
def simulate(
    problem: _Table | None,
    study: _Study | None,
    set: dict[str, Any],
    vary: list[dict[str, Any]],
    *,
    goal: str | None = None,
    strategies: list[str] = ...,
    seeds: int = ...,
    first_seed: int = ...,
    noise: float | None = None,
    offsets: float = ...,
    noisy_site: float = ...,
    site_column: str | None = None,
    privacy: Privacy | None = None,
    result_column: str | None = None,
    ignore: list[str] = ...,
) -> Job: ...
def serve(
    study: _Study,
    state: _Path,
    hosts: list[str],
    listen: str,
    *,
    live_page: str | None = None,
    page_token: str | None = None,
) -> tuple[Job, str]: ...
def invite(
    state: _Path,
    site: str,
    *,
    out: _Path | None = None,
    replace: bool = False,
    request: _Path | None = None,
) -> Path: ...
def revoke(state: _Path, site: str) -> None: ...
def coordinator_status(state: _Path, with_page: bool) -> dict[str, Any]: ...
def take_logs() -> list[tuple[int, str, str]]: ...
def run_program(arguments: list[str]) -> int: ...
