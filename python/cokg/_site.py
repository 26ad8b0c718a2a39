"""One site of a study across organisations."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

from cokg import _native
from cokg._answers import Answer, Record, Trial, read_answer, read_record
from cokg._convert import (
    FilePath,
    Point,
    Result,
    Study,
    build,
    names,
    number,
    plain,
    study_source,
)
from cokg._errors import CokgError, InputError
from cokg._evaluations import Evaluations, Objective
from cokg._folders import take_over
from cokg._jobs import finish, relay_logs
from cokg._page import Page, Worded, write_private
from cokg._privacy import Audit, Privacy, checked, read_audit
from cokg._tables import Table, table_source


@dataclass(frozen=True)
class Imported(Worded):
    """What an import did."""

    imported: int
    already_known: int
    answered: int
    """How many of the new records answered a point in hand."""
    skipped: list[str]
    """What was wrong with each row that was skipped."""
    notes: list[str]
    """What was guessed or left out."""


@dataclass(frozen=True)
class Spent:
    """The epsilon that a private site has spent at one location."""

    point: Point
    epsilon: float
    releases: int


@dataclass(frozen=True)
class SiteStatus(Worded):
    """Where a site stands, as far as its own state says."""

    study: str
    site: str | None
    """Its name, once it has joined."""
    rounds: int
    finished_round: int
    trials: list[Trial]
    """Those in hand."""
    best: Record | None
    """Its own best result, of those that meet any limits."""
    spent: list[Spent]
    """The greatest first."""
    withheld: int
    """The results that `max_epsilon` keeps from the model."""
    warnings: list[str]


@dataclass(frozen=True)
class _Outline:
    parameters: list[str]
    goals: dict[str, str | None]
    """By outcome; None for one with only a target or limits."""


class Site:
    """One site. It keeps its records in a folder, and sends only a posterior.

    It calls the coordinator within its methods, and never in the background. The folder is the one
    that `cokg-agent` uses, and one process has it at a time: close the site, or use `with`.
    Opening it again in the same process closes the earlier site.

    Args:
        state: The folder.
        kit: The file from the organiser; needed only the first time.
        server: The coordinator's address, in place of the kit's.
        privacy: The folder keeps it, so it need not be given again.
        budget: The most evaluations that this site makes, warm-up included.
        count: The points to take in a round, in place of the study's `batch`.
        by_hand: Ask for points with few digits, since a person sets them.
        accept_changes: Agree to a study whose space has grown.
        carry_over: Bring this folder's records into another organiser's study.
    """

    def __init__(
        self,
        state: FilePath,
        kit: FilePath | None = None,
        *,
        server: str | None = None,
        privacy: Privacy | None = None,
        budget: int | None = None,
        count: int | None = None,
        by_hand: bool = False,
        accept_changes: bool = False,
        carry_over: bool = False,
    ) -> None:
        if count is not None and count < 1:
            raise InputError(f"`count` must be 1 or more, not {count}")
        if not os.fspath(state):
            raise InputError("`state` is empty; give the folder for this site's records")
        if os.path.isfile(state):
            raise InputError(f"`state` is a folder, and {state} is a file; a kit goes in `kit`")
        self._open: _native.Member | None = None
        take_over(state, Site, self.close)
        self._open = _native.Member(
            state,
            by_hand,
            kit=kit,
            server=server,
            privacy=checked(privacy),
            budget=budget,
            count=count,
            accept_changes=accept_changes,
            carry_over=carry_over,
        )
        relay_logs()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a site belongs to one process, so it cannot be pickled; open it there")

    def __enter__(self) -> "Site":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the folder. Points in hand stay there, and rounds still wait for this site."""
        self._open = None

    @property
    def _member(self) -> _native.Member:
        if self._open is None:
            raise CokgError(
                "this site was closed, or its folder opened again; use cokg.Site(state)"
            )
        return self._open

    def ask(self, *, wait: bool = True) -> list[Trial]:
        """Give the points to evaluate: the same ones, until each is told or dropped.

        It waits for the other sites, and for a coordinator that is away, so the list is empty only
        once the study is done. With `wait=False` it is also empty while a round is waiting.
        """
        return self._ask(wait)

    def _ask(self, wait: bool, meanwhile: Callable[[], None] | None = None) -> list[Trial]:
        return [build(Trial, at) for at in finish(self._member.ask(wait), meanwhile=meanwhile)]

    def tell(
        self,
        trial: Trial | str,
        result: Result,
        *,
        sd: float | Mapping[str, float] | None = None,
        actual: Mapping[str, Any] | None = None,
        correct: bool = False,
    ) -> None:
        """Store a result. After the last one in hand, the site's model goes to the coordinator.

        Args:
            trial: From `ask`, or its id.
            result: A number, or a dict of them by outcome. None, NaN or an infinity is a failure.
                An outcome that is left out can be told later.
            sd: The standard deviation of this result's own error, in the same form.
            actual: The settings that differed from those asked for.
            correct: Replace a result that was told before.
        """
        results, errors = _by_name(result), _by_name(sd)
        if not errors.keys() <= results.keys():
            raise InputError("`sd` must have the form of the result, and no other outcomes")
        if isinstance(result, Mapping) and not result:
            raise InputError("the result names no outcome; tell None for a failure")
        readings = [(name, value, errors.get(name)) for name, value in results.items()]
        finish(self._member.tell(_id(trial), readings, plain(actual or {}), correct))
        finish(self._member.send())

    def drop(self, trial: Trial | str) -> None:
        """Give a point up, for no fault of its own. The study stops waiting for its result."""
        finish(self._member.drop(_id(trial)))
        finish(self._member.send())

    def run(self, objective: Objective, *, executor: Executor | None = None) -> Answer:
        """Take part until the study is done, with an objective and an executor as in `optimize`."""
        evaluations = Evaluations(objective, executor)
        json = evaluations.serve(self._member.run(executor is not None))
        return read_answer(json, records=evaluations.records)

    def lend(self) -> Answer:
        """Lend the imported results until the study is done, as those of a similar objective.

        They inform the model. This site evaluates nothing, and counts in no answer.
        """
        return read_answer(finish(self._member.lend()))

    def leave(self, *, withdraw: bool = False) -> None:
        """Tell the coordinator to stop waiting for this site, until it next takes part.

        Args:
            withdraw: Also have it drop this site's last posterior, which would go on counting.
        """
        finish(self._member.leave(withdraw))

    @property
    def answer(self) -> Answer | None:
        """The study's answer, once this site has heard that it is done."""
        json = finish(self._member.answer())
        return None if json is None else read_answer(json)

    def status(self) -> SiteStatus:
        """Say where this site stands, without using the network."""
        json = finish(self._member.status())
        return build(
            SiteStatus,
            json,
            trials=[build(Trial, entry) for entry in json["points"]],
            best=json["best"] and read_record(json["best"]),
            spent=[build(Spent, entry) for entry in json["spent"]],
        )

    def records(self) -> list[Record]:
        """Give every record, the oldest first. `cokg.to_frame` makes a frame of them."""
        return [read_record(entry) for entry in finish(self._member.records())]

    def export(self, path: FilePath, *, all: bool = False) -> None:
        """Write the results as CSV; with `all`, failures and each record's origin too."""
        if os.fspath(path).lower().endswith(".xlsx"):
            raise InputError("this writes CSV; end the name in .csv")
        write_private(path, finish(self._member.export(all)))

    def import_table(
        self,
        table: Table,
        study: Study | None = None,
        *,
        result_column: str | None = None,
        sd_column: str | None = None,
        ignore: Iterable[str] = (),
        decimal: Literal["point", "comma"] | None = None,
        sheet: str | None = None,
        skip_bad_rows: bool = False,
    ) -> Imported:
        """Add past results, all or none. They replace the warm-up, and known rows count once.

        Args:
            table: A CSV, TSV or xlsx file, a pandas frame, or dicts or records, one for each row.
                In messages the header is row 1.
            study: For a site that has not joined yet. Without it, the site joins to learn of it.
            result_column: By default `value`, or the only other column of numbers.
            sd_column: By default one that is named like `sd` or `value_sd`.
            ignore: The columns that are neither a parameter nor a result.
            decimal: A file's decimal mark, where a number such as 1,234 can be read both ways.
            sheet: That of a workbook.
            skip_bad_rows: Use the other rows when some cannot be used.
        """
        source = table_source(table)
        job = self._member.import_table(
            source,
            None if study is None else study_source(study),
            result_column=result_column,
            sd_column=sd_column,
            ignore=names(ignore),
            decimal=decimal or ("point" if isinstance(source, bytes) else None),
            sheet=sheet,
            skip_bad_rows=skip_bad_rows,
        )
        imported = build(Imported, finish(job))
        for line in [*imported.skipped, *imported.notes]:
            logging.getLogger("cokg").warning("%s", line)
        return imported

    def audit(self, study: Study | None = None, *, privacy: Privacy | None = None) -> Audit:
        """Show what a curious coordinator can work out from the messages that this site has sent.

        With a `study`, it examines the first message that the records would give there, under
        `privacy` or else the site's own. Nothing is sent or stored.
        """
        keys = None if study is None else study_source(study)
        return read_audit(finish(self._member.audit(keys, privacy=checked(privacy))))

    def page(self) -> Page:
        """Give this site's own page. It holds the records, and so does a notebook that shows it."""
        return Page(finish(self._member.page()))

    def _outline(self, meanwhile: Callable[[], None] | None = None) -> _Outline:
        """Give the study's names. A site that has none yet waits for its coordinator."""
        return build(_Outline, finish(self._member.outline(), meanwhile=meanwhile))


def _id(trial: Trial | str) -> str:
    if not isinstance(trial, Trial | str):
        raise TypeError(f"give a Trial from `ask`, or its id as text, not a {type(trial).__name__}")
    return trial.id if isinstance(trial, Trial) else trial


def _by_name(numbers: Result) -> dict[str | None, float]:
    if isinstance(numbers, Mapping):
        return {name: number(value) for name, value in numbers.items()}
    return {} if numbers is None else {None: number(numbers)}
