"""Regret on every problem of the docs, as a multiple of a stored baseline's.

It needs `cargo build --release --bins --example piped`. Seeds are fixed, so the same code gives the
same table. It exits with 1 unless the scoreboard holds: at most 1.05 overall, and no suite worse
than the baseline beyond its interval.
"""

import argparse
import csv
import math
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, stdev

from piped import PROGRAM
from scipy import stats
from scoreboard_suites import Problem, Score, problems

BASELINE = Path(__file__).parent / "scoreboard_baseline.csv"
MOST_OVERALL = 1.05

# A run is named by its suite, its problem and its seed.
Scores = dict[tuple[str, str, int], Score]


@dataclass(frozen=True)
class Ratio:
    """A geometric mean of ratios, with its 95% interval."""

    mean: float
    low: float
    high: float


def ratio(runs: list[tuple[Score, Score]]) -> Ratio:
    """Compare runs with the baseline's. Both runs of a pair have the same warm-up and noise."""
    logs = [math.log(now.regret / then.regret) for now, then in runs]
    margin = stats.t.ppf(0.975, len(logs) - 1) * stdev(logs) / math.sqrt(len(logs))
    return Ratio(*(math.exp(mean(logs) + shift) for shift in (0, -margin, margin)))


def run_all(chosen: list[Problem], build: Path, first_seed: int, share: float) -> Scores:
    """Run the problems side by side, each on one thread."""
    os.environ["RAYON_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    scores: Scores = {}
    with ProcessPoolExecutor() as pool:
        seeds = [range(first_seed, first_seed + math.ceil(share * at.seeds)) for at in chosen]
        jobs = [pool.submit(at.run, build, own) for at, own in zip(chosen, seeds, strict=True)]
        for problem, own, job in zip(chosen, seeds, jobs, strict=True):
            for seed, score in zip(own, job.result(), strict=True):
                # With the digits that are stored, so that a run equals its own saved form.
                regret = float(f"{max(score.regret, problem.floor):.4g}")
                scores[problem.suite, problem.name, seed] = Score(regret, score.covered)
    return scores


def load(path: Path) -> Scores:
    """Read what `save` wrote."""
    with path.open(newline="") as table:
        return {
            (row["suite"], row["problem"], int(row["seed"])): Score(
                float(row["regret"]), row["covered"] == "1"
            )
            for row in csv.DictReader(table)
        }


def save(scores: Scores, path: Path) -> None:
    """Write a row for each run."""
    with path.open("w", newline="") as table:
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(["suite", "problem", "seed", "regret", "covered"])
        writer.writerows([*run, score.regret, int(score.covered)] for run, score in scores.items())


def report(scores: Scores, baseline: Scores, by_problem: bool) -> bool:
    """Print a Markdown table, and say whether the scoreboard holds."""
    shared = [run for run in scores if run in baseline]
    if len(shared) < len(scores):
        sys.exit("the baseline lacks some of these runs; make one that has them with --save")

    def row(label: str, *prefix: str) -> Ratio:
        runs = [(scores[run], baseline[run]) for run in shared if run[: len(prefix)] == prefix]
        found, coverage = ratio(runs), [mean(pair[at].covered for pair in runs) for at in (0, 1)]
        regret = f"{found.mean:.2f} ({found.low:.2f} to {found.high:.2f})"
        print(f"| {label} | {len(runs)} | {regret} | {coverage[0]:.0%} ({coverage[1]:.0%}) |")
        return found

    print("| Suite | Runs | Regret, times the baseline's | Coverage (the baseline's) |")
    print("|---|---|---|---|")
    for suite, problem in dict.fromkeys(run[:2] for run in shared if by_problem):
        row(f"{suite}: {problem}", suite, problem)
    suites = [row(suite, suite) for suite in dict.fromkeys(run[0] for run in shared)]
    return row("overall").mean <= MOST_OVERALL and all(suite.low <= 1 for suite in suites)


def main() -> None:
    """Run the problems, and compare them with the baseline."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the tables in docs/results.md")
    parser.add_argument("--suites", nargs="+", help="run only these")
    parser.add_argument("--share", type=float, default=1, help="of each problem's seeds to run")
    parser.add_argument("--first-seed", type=int, default=1, help="others need their own baseline")
    parser.add_argument("--by-problem", action="store_true", help="add a row for each problem")
    parser.add_argument("--build", type=Path, default=PROGRAM.parents[1], help="a release build")
    parser.add_argument("--baseline", type=Path, default=BASELINE, help="the runs to compare with")
    parser.add_argument("--save", type=Path, help="write the runs there, to serve as a baseline")
    arguments = parser.parse_args()
    chosen = list(problems(arguments.data, cache=PROGRAM.parents[2] / "scoreboard"))
    known = list(dict.fromkeys(problem.suite for problem in chosen))
    if not set(arguments.suites or []) <= set(known):
        parser.error(f"the suites are {', '.join(known)}")
    chosen = [problem for problem in chosen if problem.suite in (arguments.suites or known)]
    scores = run_all(chosen, arguments.build, arguments.first_seed, arguments.share)
    if arguments.save:
        save(scores, arguments.save)
    holds = report(scores, load(arguments.baseline), arguments.by_problem)
    print(f"\nThe scoreboard {'holds' if holds else 'does not hold'}.")
    sys.exit(not holds)


if __name__ == "__main__":
    main()
