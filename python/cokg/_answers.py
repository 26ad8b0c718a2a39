"""Points, results and answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cokg._convert import Point, build
from cokg._page import Page, Worded


@dataclass(frozen=True)
class Trial:
    """A point that a site is to evaluate."""

    id: str
    """It stays the same when the site is opened again."""
    point: Point
    """Each active parameter's value, by name."""
    round: int | None
    """None in the warm-up."""


@dataclass(frozen=True)
class Record:
    """A point and what came of it."""

    point: Point
    result: float | dict[str, float] | None
    """A number, or one for each named outcome that was measured. None if it failed."""
    sd: float | dict[str, float] | None = None
    """Any standard deviation that was stated, in the same form."""
    origin: str | None = None
    """At a `Site`: "warm-up", "assigned" or "imported"."""


@dataclass(frozen=True)
class Prediction:
    """What is expected of one outcome."""

    predicted: float
    predicted_sd: float


@dataclass(frozen=True)
class FrontPoint:
    """A point that meets the limits, and that no other beats in every goal."""

    point: Point
    outcomes: dict[str, Prediction]
    chance: float | None = None
    """That it meets the limits, if there are any."""


@dataclass(frozen=True)
class Answer(Worded):
    """The recommended point. A notebook shows it with its page, where it has one.

    Where sites differ it is for the weighted mean of their objectives.
    """

    best: Point
    """With several goals, the balanced choice from the `front`."""
    predicted: float
    """The expected result there; of named outcomes, the first that has a goal."""
    predicted_sd: float
    """The 95% interval is `predicted` ± 1.96 times this."""
    rounds: int
    evaluated: bool | None
    """Whether some site has evaluated this very point."""
    warnings: list[str]
    outcomes: dict[str, Prediction]
    """One for each named outcome."""
    front: list[FrontPoint] = field(repr=False)
    """Empty unless there are several goals."""
    feasible: bool = True
    """Whether it meets the limits with a chance of 97.5% or more, or there are none."""
    chance: float | None = None
    """That it meets the limits, if there are any."""
    records: list[Record] = field(default_factory=list, repr=False, compare=False)
    """The evaluations that `optimize` or `Site.run` made in the call that gave this."""
    page: Page | None = field(default=None, repr=False, compare=False)
    """The coordinator's page, from `optimize` or a `Coordinator`."""
    own: "Answer | None" = field(default=None, repr=False, compare=False)
    """At a `Site`: the answer for that site's own objective, which no other site is sent."""
    sites: "dict[str, Answer]" = field(default_factory=dict, repr=False, compare=False)
    """From `optimize`: each site's own answer, under "site-1", "site-2" and so on."""

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self.page is None else self.page._repr_html_()


def _predictions(json: Mapping[str, Any]) -> dict[str, Prediction]:
    return {name: build(Prediction, at) for name, at in json.get("outcomes", {}).items()}


def read_answer(json: Mapping[str, Any], **more: object) -> Answer:
    """Read what `--json` prints."""
    front = [build(FrontPoint, at, outcomes=_predictions(at)) for at in json.get("front", [])]
    page = Page(json["page"]) if json.get("page") else None
    own = read_answer(json["own"]) if json.get("own") else None
    sites = {name: read_answer(at) for name, at in json.get("sites", {}).items()}
    parts = {"outcomes": _predictions(json), "front": front, "own": own, "sites": sites}
    return build(Answer, json, page=page, **parts, **more)


def read_record(json: Mapping[str, Any]) -> Record:
    """Read a record as `tell --json` prints it."""
    if "outcomes" not in json:
        return build(Record, json, result=json["value"])
    named = json["outcomes"].items()
    result = {name: at["value"] for name, at in named if at["value"] is not None}
    sd = {name: at["sd"] for name, at in named if "sd" in at}
    return build(Record, json, result=result or None, sd=sd or None)
