"""Strategies side by side, over seeds."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import quote

from cokg import _native
from cokg._convert import Study, build, names, plain, study_source
from cokg._errors import InputError
from cokg._evaluations import Evaluations, Objective
from cokg._jobs import finish
from cokg._page import Worded
from cokg._privacy import Privacy, checked
from cokg._tables import Table, table_source


@dataclass(frozen=True)
class Arm:
    """One line of a comparison."""

    label: str
    regret: list[float]
    """The mean over the seeds, after each number of rounds from 0."""
    margin: list[float] = field(repr=False)
    """Half the width of each mean's 95% interval."""
    coverage: float
    """The share of runs whose last 95% interval holds the true value."""
    feasible: float | None = None
    """The share of runs whose answer truly meets the limits, if there are any."""
    own_regret: list[float] | None = None
    """With a `site_column`: as `regret`, for each site's own answer."""
    sites: dict[str, float] = field(default_factory=dict, repr=False)
    """With a `site_column`: for each of its values, the last mean regret of a site that had it."""


@dataclass(frozen=True)
class Score:
    """One answer, beside the truth."""

    strategy: str
    seed: int
    round: int
    regret: float
    value: float | None
    """The true value at the answer; None if evaluations fail there."""
    predicted: float
    predicted_sd: float
    site: str | None = None
    """For a site's own answer, its value in the `site_column`."""


@dataclass(frozen=True)
class Simulation(Worded):
    """A comparison. It prints as a table, and a notebook shows its plot too."""

    arms: dict[str, Arm]
    """By label."""
    optimum: float
    """The best value that regret is measured from."""
    runs: list[Score] = field(repr=False)
    """One for each arm, seed and round."""
    svg: str = field(repr=False)
    """The plot of regret."""

    def _repr_html_(self) -> str:
        source = "data:image/svg+xml," + quote(self.svg)
        return f'{super()._repr_html_()}<img alt="Regret by round" src="{source}">'


def simulate(
    problem: "Objective | Table",
    study: Study | None = None,
    *,
    goal: Literal["minimize", "maximize"] | None = None,
    strategies: Iterable[str] | None = None,
    seeds: int = 20,
    first_seed: int = 1,
    settings: Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    noise: float | None = None,
    offsets: float = 0,
    noisy_site: float = 1,
    privacy: Privacy | None = None,
    result_column: str | None = None,
    ignore: Iterable[str] = (),
    site_column: str | None = None,
) -> Simulation:
    """Compare strategies over seeds, as `cokg simulate` does, to see what collaboration would buy.

    Args:
        problem: The name of a built-in function such as "branin", a table of measured results, or
            an objective as in `optimize`. That must be cheap and without noise, since it also
            scores the answers.
        study: Needed for an objective. For a table it replaces the guess from the columns.
        goal: For a table without a study.
        strategies: By default "independent", "co-kg", "fused", and "shared-data", which is the
            baseline that pools raw records.
        seeds: How many runs of each.
        first_seed: That of the first run.
        settings: Keys of the study to replace, as in {"rounds": 10}.
        vary: Runs each strategy once for each of these values, as in {"agents": [2, 8]}.
        noise: The variance of the noise to add to each reading.
        offsets: Gives sites constant offsets, with this many times the objective's spread.
        noisy_site: Multiplies the standard deviation of the first site's noise.
        privacy: That of every site.
        result_column: A table's column of results, if that is not plain.
        ignore: Its columns that are neither a parameter nor the result.
        site_column: Gives each site the rows that have another value in this column.
    """
    if goal is not None and study is not None:
        raise InputError("the study has its own goal; leave `goal` out")
    job = _native.simulate(
        None if callable(problem) else table_source(problem),
        None if study is None else study_source(study),
        plain(settings or {}),
        [{key: plain(value)} for key, values in (vary or {}).items() for value in values],
        goal=goal,
        strategies=names(strategies or ()),
        seeds=seeds,
        first_seed=first_seed,
        noise=noise,
        offsets=offsets,
        noisy_site=noisy_site,
        privacy=checked(privacy),
        result_column=result_column,
        ignore=names(ignore),
        site_column=site_column,
    )
    json = Evaluations(problem, None).serve(job) if callable(problem) else finish(job)
    arms = {arm["label"]: _read_arm(arm) for arm in json["arms"]}
    runs = [_read_score(row) for row in csv.DictReader(io.StringIO(json["runs"]))]
    return build(Simulation, json, arms=arms, runs=runs)


def _read_arm(json: Mapping[str, Any]) -> Arm:
    means, margins = ([at[key] for at in json["regret"]] for key in ("mean", "margin"))
    own = [at["mean"] for at in json["own"]["regret"]] if "own" in json else None
    sites = {name: at["mean"] for name, at in json.get("sites", {}).items()}
    return build(Arm, json, regret=means, margin=margins, own_regret=own, sites=sites)


def _read_score(row: Mapping[str, str]) -> Score:
    counts = {key: int(row[key]) for key in ("seed", "round")}
    figures = {key: float(row[key]) for key in ("regret", "predicted", "predicted_sd")}
    value = float(row["value"]) if row["value"] else None
    return build(Score, row, **counts, **figures, value=value, site=row.get("site") or None)
