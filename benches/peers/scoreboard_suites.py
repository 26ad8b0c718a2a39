"""The scoreboard's problems: those of docs/results.md, and of the table in docs/privacy.md."""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import coco
import cocoex
import privacy
import tasks
from piped import SAMPLER_SETTINGS, optimise

NETWORK = Path(__file__).parents[2] / "examples/network"
FUNCTIONS = ["rosenbrock", "branin", "hartmann6", "ackley10", "mixed"]
# Regret under its problem's floor counts as the floor. Otherwise a few runs that happen to hit the
# optimum would carry a geometric mean. A table's is about a hundredth of its range.
FLOOR = 1e-3
TABLE_FLOOR = 0.5
# On a table of tasks, regret is a share of a random design's.
TASK_FLOOR = 0.01
# The regret of an answer that breaks a limit: worse than any feasible one on these problems.
INFEASIBLE = 100.0
# The greatest hypervolume, or with limits the least value. It is BoTorch's where that states a true
# one, and otherwise a little beyond the best that any optimiser has found.
BEST_KNOWN = {
    "branin-currin": 59.36,
    "zdt1": 120.667,
    "dtlz2": 0.8074,
    "biobj-1": 987,
    "biobj-11": 9.39e13,
    "biobj-21": 2.9e7,
    "biobj-31": 9.6e5,
    "biobj-41": 22500,
    "biobj-51": 1.345e6,
    "gramacy": 0.59978,
    "welded-beam": 1.55,
    "hartmann6-norm": -3.32237,
}


@dataclass(frozen=True)
class Score:
    """How one study ended."""

    regret: float
    covered: bool
    """Whether the answer's 95% interval holds the true value."""


# It takes the folder of the release build and the seeds, and gives a score for each seed.
Runner = Callable[[Path, range], list[Score]]


@dataclass(frozen=True)
class Problem:
    """One problem under one set of conditions."""

    suite: str
    name: str
    seeds: int
    run: Runner
    floor: float = FLOOR


def covers(answer: dict[str, Any], truth: float) -> bool:
    """Say whether an answer's 95% interval holds the true value."""
    return bool(abs(truth - float(answer["predicted"])) <= 1.96 * float(answer["predicted_sd"]))


def simulated(flags: list[str], build: Path, seeds: range) -> list[Score]:
    """Run `cokg simulate`, and score each seed's last answer."""
    with tempfile.TemporaryDirectory() as out:
        fixed = [f"--first-seed={seeds.start}", f"--seeds={len(seeds)}", f"--out={out}"]
        command = [str(build / "cokg"), "simulate", *flags, *fixed, "--log=error"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with Path(out, "runs.csv").open(newline="") as table:
            last = {row["seed"]: row for row in csv.DictReader(table)}
    return [Score(float(row["regret"]), covers(row, float(row["value"]))) for row in last.values()]


def on_coco(function: int, dimensions: int, build: Path, seeds: range) -> list[Score]:
    """Run a study on one instance for each seed."""
    program = build / "examples/piped"
    runs = [coco.run(program, "co-kg", dimensions, (function, seed)) for seed in seeds]
    return [Score(run.regret, run.covered) for run in runs]


def sampled(function: int, build: Path, seeds: range) -> list[Score]:
    """Run the Optuna sampler's model for 80 trials, and score its best trial."""

    def run(seed: int) -> Score:
        objective = cocoex.BareProblem("bbob", function, 5, seed)
        study = coco.study_file(5, f"seed = {seed}\n{SAMPLER_SETTINGS}", rounds=70)
        answer, points = optimise(build / "examples/piped", study, objective, ["--sampler"])
        regret = min(map(objective, points)) - objective.best_value()
        return Score(regret, covers(answer, objective(answer["point"])))

    return [run(seed) for seed in seeds]


def private_coco(function: int, mode: str, epsilon: int, build: Path, seeds: range) -> list[Score]:
    """Run a study of private sites on one instance for each seed."""
    program = build / "examples/piped"
    runs = [privacy.run_on_coco(program, function, mode, epsilon, seed) for seed in seeds]
    return [Score(regret, covered) for regret, covered, _ in runs]


def on_tasks(table: Path, build: Path, seeds: range) -> list[Score]:
    """Score the sites' mean regret at their own answers, and the first site's interval."""

    def run(seed: int) -> Score:
        draw = tasks.draw_of(table, seed)
        answers, _ = tasks.answers(build / "examples/piped", draw, "")
        truth = draw.yields[0][tasks.design_of(answers[0])]
        return Score(mean(draw.regrets(answers)), covers(answers[0], truth))

    return [run(seed) for seed in seeds]


def with_outcomes(name: str, noise: float, build: Path, seeds: range) -> list[Score]:
    """Score a front by the share of the best hypervolume that it lacks, or else the answer."""
    # PyTorch takes seconds to import, and only these problems need it.
    import outcome_problems
    import outcomes

    problem, best = outcome_problems.load(name), BEST_KNOWN[name]

    def run(seed: int) -> Score:
        answer = outcomes.answer(build / "examples/piped", problem, seed, noise)
        score = problem.score(outcomes.reported(answer))
        regret = 1 - score / best if problem.goals > 1 else score + problem.reference[0] - best
        return Score(min(regret, INFEASIBLE), covers(answer, problem.outcomes(answer["point"])[0]))

    return [run(seed) for seed in seeds]


def network_table(cache: Path, housing: Path | None) -> Path:
    """Give the example network's losses on the paper's grid. They are worked out only once."""
    table = cache / ("network-housing.csv" if housing else "network-cancer.csv")
    if not table.exists():
        command = [sys.executable, str(NETWORK / "tabulate.py")]
        cache.mkdir(parents=True, exist_ok=True)
        table.write_bytes(
            subprocess.check_output(command + [f"--housing={housing}"] * bool(housing))
        )
    return table


def on_network(cache: Path, housing: Path | None, build: Path, seeds: range) -> list[Score]:
    """Run the paper's preset on the example network."""
    table = [f"--table={network_table(cache, housing)}", f"--study={NETWORK / 'study.toml'}"]
    settings = ["--strategies=co-kg", "--set=preset=paper", "--set=rounds=30"]
    return simulated(table + settings, build, seeds)


def problems(data: Path, cache: Path) -> Iterator[Problem]:
    """List every problem. `data` is the folder of the tables."""

    def simulation(suite: str, subject: str, seeds: int, *flags: str) -> Problem:
        is_table = subject in ("crossed_barrel", "suzuki")
        table = [f"--table={data / subject}.csv", "--goal=maximize"]
        everything = [*(table if is_table else [f"--function={subject}"]), *flags]
        if not any(flag.startswith("--strategies") for flag in flags):
            everything.append("--strategies=co-kg")
        name = " ".join([subject, *(flag.removeprefix("--").replace(",", "..") for flag in flags)])
        floor = TABLE_FLOOR if is_table else FLOOR
        return Problem(suite, name, seeds, partial(simulated, everything), floor)

    for function in coco.FUNCTIONS:
        yield Problem("coco", f"f{function} in 5", 12, partial(on_coco, function, 5))
        yield Problem("coco", f"f{function} in 10", 4, partial(on_coco, function, 10))
        yield Problem("sampler", f"f{function}", 12, partial(sampled, function))

    for subject in [*FUNCTIONS, "crossed_barrel", "suzuki"]:
        yield simulation("noisy", subject, 32, "--set=rounds=10")
        yield simulation("noisy", subject, 16)
        yield simulation("baselines", subject, 8, "--strategies=independent")
        yield simulation("baselines", subject, 8, "--strategies=shared-data")
    for subject in ["hartmann6", "suzuki"]:
        yield simulation("noisy", subject, 24, "--set=batch=8", "--set=rounds=4")
    for subject in [*FUNCTIONS, "crossed_barrel"]:
        yield simulation("unequal", subject, 8, "--offsets=1")
        yield simulation("unequal", subject, 8, "--noisy-site=10")

    for name in tasks.TABLES:
        yield Problem("tasks", name, 48, partial(on_tasks, data / f"{name}.csv"), TASK_FLOOR)

    for name in BEST_KNOWN:
        has_limits = name in ("gramacy", "welded-beam", "hartmann6-norm")
        yield Problem("outcomes", name, 12, partial(with_outcomes, name, 0))
        if has_limits:
            yield Problem("outcomes", f"{name} noise", 12, partial(with_outcomes, name, 0.05))

    for subject in ["f1", "f1-max", "rosenbrock"]:
        yield simulation("paper", subject, 16, "--set=candidates={grid=20}")
        for strategy in ["co-kg", "co-ei", "co-es", "barycenter-qkg", "independent"]:
            yield simulation("paper", subject, 8, "--set=preset=paper", f"--strategies={strategy}")
    for name, housing in [("cancer", None), ("housing", data / "california_housing.csv")]:
        yield Problem("paper", f"network on {name}", 16, partial(on_network, cache, housing))

    ranges = {name: at[:2] for name, at in privacy.BUILT_IN.items()}
    for mode in privacy.MECHANISMS:
        for epsilon in privacy.EPSILONS:
            for subject, (low, high) in (ranges | {"crossed_barrel": privacy.BARREL}).items():
                yield simulation("privacy", subject, 4, *privacy.flags(mode, epsilon, low, high))
            for function in privacy.COCO:
                runner = partial(private_coco, function, mode, epsilon)
                yield Problem("privacy", f"f{function} {mode} {epsilon}", 4, runner)
