"""Regret when one result in twenty is wild, and how many of those results are named.

It needs `cargo build --release --example piped`. Each study has four sites and the defaults.
"""

import argparse
import csv
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean

import numpy as np
import problems
from piped import PROGRAM, optimise, parameters
from problems import Point, Problem

SITES = 4
WILD_SHARE = 1 / 20
SENTINEL = 999.0
# As on the scoreboard, regret under these counts as these.
FLOOR, TABLE_FLOOR = 1e-3, 0.5

Mistake = Callable[[float, np.random.Generator], float]
MISTAKES: dict[str, Mistake] = {
    "times ten": lambda value, _: 10 * value,
    "±999": lambda _, rng: SENTINEL if rng.random() < 0.5 else -SENTINEL,
}


@dataclass(frozen=True)
class Run:
    """How one study ended."""

    regret: float
    named: int
    """How many records were ever questioned."""
    sentinels: int
    named_sentinels: int


def study_file(problem: Problem, settings: str, folder: Path) -> str:
    """Describe a problem. The designs of a measured one go in a table in `folder`."""
    if problem.readings:
        with (folder / "designs.csv").open("w", newline="") as table:
            header = [f"x{index}" for index in range(len(problem.parameters))]
            rows = ([f"{value:g}" for value in design] for design in problem.readings)
            csv.writer(table).writerows([header, *rows])
        settings += f"\ncandidates = {{ table = '{folder / 'designs.csv'}' }}"
    return f"goal = 'minimize'\n{settings}\n{parameters(problem.parameters)}"


def run(name: str, rounds: int, mistake: str | None, sites: int, seed: int) -> Run:
    """Run one study in which the first so many `sites` make a mistake now and then."""
    problem, sentinels = problems.load(name), []
    noise, mistakes = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])

    def read(point_and_site: Point) -> float:
        *point, site = point_and_site
        value = problem.observe(point, noise)
        if mistake and site < sites and mistakes.random() < WILD_SHARE:
            value = MISTAKES[mistake](value, mistakes)
            sentinels.extend([value] if abs(value) == SENTINEL else [])
        return value

    with tempfile.TemporaryDirectory() as folder:
        study = study_file(problem, f"seed = {seed}\nrounds = {rounds}", Path(folder))
        answer, _ = optimise(PROGRAM, study, read, [f"--tasks={SITES}"])
    regret = problem.truth(answer["point"]) - problem.minimum
    named = [value for _, value in answer["questioned"]]
    floor = TABLE_FLOOR if problem.readings else FLOOR
    found = sum(abs(value) == SENTINEL for value in named)
    return Run(max(regret, floor), len(named), len(sentinels), found)


def main() -> None:
    """Print a Markdown table with a row for each kind of mistake."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="measured tables, to run beside the functions")
    parser.add_argument("--functions", nargs="*", default=list(problems.BUILT_IN))
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--sites", type=int, nargs="+", default=[1, SITES], help="that go wrong")
    arguments = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = "1"
    names = [*arguments.functions, *arguments.tables]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print(f"| | {' | '.join(Path(name).stem for name in names)} | All | Named |")
    print("|---" * (len(names) + 3) + "|")

    with ProcessPoolExecutor() as pool:

        def measure(mistake: str | None, sites: int) -> tuple[list[float], list[Run]]:
            runners = [partial(run, name, arguments.rounds, mistake, sites) for name in names]
            each = [list(pool.map(runner, seeds)) for runner in runners]
            regrets = [geometric_mean(at.regret for at in runs) for runs in each]
            return regrets, [at for runs in each for at in runs]

        clean, runs = measure(None, 0)
        cells = " | ".join(f"{regret:.2g}" for regret in clean)
        print(f"| Clean | {cells} | | In {mean(at.named > 0 for at in runs):.0%} of studies |")
        for mistake in MISTAKES:
            for sites in arguments.sites:
                regrets, runs = measure(mistake, sites)
                ratios = [own / before for own, before in zip(regrets, clean, strict=True)]
                cells = " | ".join(f"{ratio:.2f}" for ratio in [*ratios, geometric_mean(ratios)])
                total = sum(at.sentinels for at in runs)
                named = f"{sum(at.named_sentinels for at in runs) / total:.0%}" if total else ""
                print(f"| {mistake}, at {sites} of {SITES} | {cells} | {named} |", flush=True)


if __name__ == "__main__":
    main()
