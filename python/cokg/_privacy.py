"""What a site hides, and what its audit finds."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from cokg._convert import build
from cokg._errors import InputError
from cokg._page import Worded

_Ranges: TypeAlias = tuple[float, float] | Mapping[str, tuple[float, float]] | None


@dataclass(frozen=True)
class Privacy:
    """Differential privacy for each result. Without it, the coordinator can reconstruct them all.

    Give `expect` or `range`, as (low, high) or as a dict of those by outcome. It hides a single
    result, and not the objective's shape.

    Args:
        epsilon: Smaller hides more. 4 suits most. Named outcomes share it.
        expect: A first guess at the results, made without looking at them. Nothing is clipped.
        range: Instead, clip results to this and add noise scaled to it, which costs far more.
        cell: Private locations are rounded to this share of each parameter's range; 0.1 by default.
        max_epsilon: The most to spend at one location. Further results there are withheld.
        allow_change: Change a private site's settings, although that gives away more.
    """

    epsilon: float
    _: KW_ONLY
    expect: _Ranges = None
    range: _Ranges = None
    cell: float | None = None
    max_epsilon: float | None = None
    allow_change: bool = False

    def __post_init__(self) -> None:
        if (self.expect is None) == (self.range is None):
            raise InputError("give one of `expect` and `range`, as in Privacy(4, expect=(0, 100))")


def checked(privacy: Privacy | None) -> Privacy | None:
    """Refuse anything else, such as a bare epsilon."""
    if not isinstance(privacy, Privacy | None):
        raise TypeError("`privacy` must be a cokg.Privacy, as in Privacy(4, expect=(0, 100))")
    return privacy


@dataclass(frozen=True)
class Finding:
    """How well one kind of secret was reconstructed. Errors are shares of its range."""

    count: int
    recovered: int
    """How many were found to within 0.1%."""
    error: float
    """The root mean square."""
    worst_error: float
    guessing_error: float
    """That of guessing without the messages."""


@dataclass(frozen=True)
class Disclosure:
    """How closely a private site's readings can be told, in the objective's units."""

    count: int
    median_error: float
    error: float
    """The root mean square."""
    model_median_error: float
    """That of the model alone, which has every release but the reading's own."""
    model_error: float


@dataclass(frozen=True)
class Trade:
    """What one epsilon would give the study, and give away."""

    epsilon: float
    bins: int
    true_bin: float
    """The chance that the released bin is the true one."""
    information: float
    """The share of a reading's information that reaches the study."""
    readings: Disclosure | None


@dataclass(frozen=True)
class Audit(Worded):
    """What a curious coordinator can work out. Print it for plain words.

    With named outcomes, the findings are those of the first that has a goal.
    """

    reports: int
    """How many posteriors were examined."""
    preview: bool
    """Whether that is one which the site would send, not one that it has sent."""
    assigned_results: Finding | None
    private_locations: Finding | None
    """Those of the warm-up, and imported ones."""
    private_results: Finding | None
    readings: Disclosure | None
    trade: list[Trade]
    """In a preview with `expect`, what several epsilons would do."""
    outcomes: dict[str, "Audit"]
    """That of each named outcome."""


def read_audit(json: Mapping[str, Any]) -> Audit:
    """Read what `audit --json` prints."""

    def readings(at: Mapping[str, Any]) -> Disclosure | None:
        return build(Disclosure, at["readings"]) if at["readings"] else None

    secrets = ("assigned_results", "private_locations", "private_results")
    return build(
        Audit,
        json,
        **{secret: json[secret] and build(Finding, json[secret]) for secret in secrets},
        readings=readings(json),
        trade=[build(Trade, at, readings=readings(at)) for at in json["trade"]],
        outcomes={name: read_audit(at) for name, at in json.get("outcomes", {}).items()},
        text=json.get("text", ""),
    )
