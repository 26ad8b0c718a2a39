"""cokg on problems with several goals or with limits, beside the peers in outcomes_peers.csv.

It needs `cargo build --release --example piped`. Each study has four sites, five warm-up points
each, 15 rounds and otherwise the defaults. It is scored by the true values at the points that it
reports: its front, or its answer.
"""

import argparse
import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median, stdev
from typing import Any

import numpy as np
import outcome_problems
from outcome_problems import Problem
from piped import PROGRAM, optimise
from scipy import stats

PEERS = ["optuna-gp", "optuna-tpe"]
SIGNIFICANCE = 0.05


def study_file(problem: Problem, seed: int) -> str:
    """Describe a problem to cokg."""
    axes = [
        f"{{ name = 'x{axis}', type = 'float', low = {low}, high = {high} }}"
        for axis, (low, high) in enumerate(problem.bounds)
    ]
    goals = [f"{{ name = 'f{number}', goal = 'minimize' }}" for number in range(problem.goals)]
    limits = [f"{{ name = 'c{number}', at_most = 0 }}" for number in range(problem.limits)]
    sections = f"parameter = [{', '.join(axes)}]\noutcome = [{', '.join(goals + limits)}]"
    return f"rounds = 15\nseed = {seed}\n{sections}"


def answer(program: Path, problem: Problem, seed: int, noise: float) -> Any:
    """Run one study. `noise` is a share of each outcome's median absolute deviation."""
    rng = np.random.default_rng(seed)
    sample = [[rng.uniform(low, high) for low, high in problem.bounds] for _ in range(200)]
    sds = noise * stats.median_abs_deviation([problem.outcomes(point) for point in sample])

    def read(point: list[float]) -> list[float]:
        return [
            rng.normal(value, sd) for value, sd in zip(problem.outcomes(point), sds, strict=True)
        ]

    return optimise(program, study_file(problem, seed), read)[0]


def reported(answer: Any) -> list[list[float]]:
    """Give the points of an answer's front, or else its own."""
    return [member["point"] for member in answer.get("front") or [answer]]


def peers() -> dict[tuple[str, str], list[float]]:
    """Read each peer's scores on each problem."""
    scores = defaultdict(list)
    with (Path(__file__).parent / "outcomes_peers.csv").open(newline="") as table:
        for row in csv.DictReader(table):
            scores[row["peer"], row["problem"]].append(float(row["score"]))
    return scores


def verdict(ours: Sequence[float], theirs: Sequence[float], is_regret: bool) -> str:
    """Compare by the Mann-Whitney test, which an infinite regret does not upset."""
    test = stats.mannwhitneyu(ours, theirs)
    if test.pvalue > SIGNIFICANCE:
        return "level"
    return "ahead" if (test.statistic < len(ours) * len(theirs) / 2) == is_regret else "behind"


def figure(scores: Sequence[float], is_regret: bool, unit: float) -> str:
    """Give the median regret and the share of feasible runs, or the mean hypervolume."""
    if is_regret:
        return f"{median(scores):.2g} ({mean(map(math.isfinite, scores)):.0%})"
    margin = stats.t.ppf(0.975, len(scores) - 1) * stdev(scores) / len(scores) ** 0.5
    return f"{mean(scores) / unit:.4g} ± {margin / unit:.1g}"


def main() -> None:
    """Print a Markdown table with a row for each problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    everything = outcome_problems.FRONTS + outcome_problems.LIMITED
    parser.add_argument("--problems", nargs="+", default=everything)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--noise", type=float, default=0, help="the peers had none")
    parser.add_argument("--program", type=Path, default=PROGRAM)
    arguments = parser.parse_args()
    known = {} if arguments.noise else peers()
    print(f"| Problem | cokg | {' | '.join(PEERS)} |\n|---|---|---|---|")
    for name in arguments.problems:
        problem, seeds = outcome_problems.load(name), range(1, arguments.seeds + 1)
        answers = [answer(arguments.program, problem, seed, arguments.noise) for seed in seeds]
        ours = [problem.score(reported(found)) for found in answers]
        theirs, is_regret = [known.get((peer, name), []) for peer in PEERS], problem.goals == 1
        # COCO's values are of any size, so there the best of all runs counts as 1.
        unit = max(ours + theirs[0] + theirs[1]) if name.startswith("biobj") else 1
        cells = [
            f"{figure(each, is_regret, unit)}, {verdict(ours, each, is_regret)}" if each else ""
            for each in theirs
        ]
        print(f"| {name} | {figure(ours, is_regret, unit)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
