"""Sites whose objectives differ in a continuous space, working together and alone.

It needs `cargo build --release --example piped`. Each study has four sites, five warm-up points
each, 15 rounds and otherwise the defaults. A site's optimum is shifted by up to a tenth of each
range, and its results are scaled by 0.5 to 2.
"""

import argparse
import math
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean, mean
from typing import Any

import cocoex
import numpy as np
from coco import SOLVED
from piped import PROGRAM, optimise
from problems import Point, branin, hartmann6

SITES = 4
FUNCTIONS = ["branin", "hartmann6", "f1", "f3", "f8", "f13", "f17", "f21"]
COCO_DIMENSIONS = 5
# What the sites have: one function; a different COCO function each; or one, but negated at half.
RELATIONS = ["shifted", "unrelated", "opposed"]


@dataclass(frozen=True)
class Task:
    """A function on the unit cube, to minimise."""

    dimensions: int
    value: Callable[[Point], float]
    least: float


def plain(name: str, instance: int) -> Task:
    """Give a function as it is defined, but on the unit cube."""
    if name == "branin":
        return Task(2, lambda x: branin([15 * x[0] - 5, 15 * x[1]]), 0.397887)
    if name == "hartmann6":
        return Task(6, hartmann6, -3.32237)
    own = cocoex.BareProblem("bbob", int(name[1:]), COCO_DIMENSIONS, instance)
    return Task(COCO_DIMENSIONS, lambda x: float(own(10 * np.array(x) - 5)), own.best_value())


def at_a_site(task: Task, factor: float, rng: np.random.Generator) -> Task:
    """Shift a task, and scale it. A negative factor leaves its least value unknown."""
    shift, scale = rng.uniform(-0.1, 0.1, task.dimensions), factor * 2 ** rng.uniform(-1, 1)
    least = scale * task.least if factor > 0 else math.nan
    return Task(task.dimensions, lambda x: scale * task.value(list(x - shift)), least)


def tasks_of(name: str, relation: str, draw: int) -> list[Task]:
    """Give each site's task."""
    rng = np.random.default_rng([draw, FUNCTIONS.index(name)])
    if relation == "unrelated":
        others = rng.permutation([other for other in FUNCTIONS[2:] if other != name])
        names = [name, *others[: SITES - 1]]
        return [at_a_site(plain(own, SITES * draw + at), 1, rng) for at, own in enumerate(names)]
    signs = [-1 if relation == "opposed" and site % 2 else 1 for site in range(SITES)]
    return [at_a_site(plain(name, draw), sign, rng) for sign in signs]


def regrets(tasks: list[Task], settings: str, draw: int) -> list[tuple[float, bool]]:
    """Run a study, and give each site's regret and whether its own interval holds."""
    axes = range(tasks[0].dimensions)
    space = ", ".join(f"{{ name = 'x{at}', type = 'float', low = 0, high = 1 }}" for at in axes)
    study = f"goal = 'minimize'\nrounds = 15\nseed = {draw}\n{settings}\nparameter = [{space}]"

    def objective(point: Any) -> float:
        return tasks[int(point[-1])].value(point[:-1])

    answer, _ = optimise(PROGRAM, study, objective, [f"--tasks={len(tasks)}"])

    def score(task: Task, own: dict[str, Any]) -> tuple[float, bool]:
        truth = task.value(own["point"])
        holds = bool(abs(truth - own["predicted"]) <= 1.96 * own["predicted_sd"])
        return max(truth - task.least, SOLVED), holds

    each = zip(tasks, answer["sites"].values(), strict=True)
    return [score(task, own) for task, own in each if not math.isnan(task.least)]


def run(name: str, relation: str, draw: int) -> list[list[tuple[float, bool]]]:
    """Score the sites together, as `independent`, and each in a study of its own."""
    tasks = tasks_of(name, relation, draw)
    alone = [regrets([task], "agents = 1", SITES * draw + at) for at, task in enumerate(tasks)]
    independent = regrets(tasks, "strategy = 'independent'\nobjectives = 'related'", draw)
    return [regrets(tasks, "", draw), independent, [score for own in alone for score in own]]


def main() -> None:
    """Print a Markdown table with a row for each function."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--relations", nargs="+", choices=RELATIONS, default=RELATIONS)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first-draw", type=int, default=1)
    arguments = parser.parse_args()
    draws = range(arguments.first_draw, arguments.first_draw + arguments.draws)
    os.environ["RAYON_NUM_THREADS"] = "1"
    print("| Sites | Function | Regret, times `independent`'s | Times a lone site's | Coverage |")
    print("|---" * 5 + "|")
    with ProcessPoolExecutor() as pool:
        for relation in arguments.relations:
            names = FUNCTIONS[2:] if relation == "unrelated" else FUNCTIONS
            runs = {name: list(pool.map(partial(run, name, relation), draws)) for name in names}
            runs["all"] = [found for own in runs.values() for found in own]
            for name, own in runs.items():
                arms = [[score for found in own for score in found[arm]] for arm in range(3)]
                together, *alone = (geometric_mean(regret for regret, _ in arm) for arm in arms)
                ratios = " | ".join(f"{together / regret:.2f}" for regret in alone)
                coverage = mean(holds for _, holds in arms[0])
                print(f"| {relation} | {name} | {ratios} | {coverage:.0%} |", flush=True)


if __name__ == "__main__":
    main()
