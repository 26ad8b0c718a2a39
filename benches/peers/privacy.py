"""What each privacy mode costs in regret, and how closely the audit tells a reading in it.

It needs `cargo build --release --bins --example piped`. Each study has four sites, five warm-up
points each and 30 rounds, and every site has the same mode.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean, stdev

import cocoex
from coco import study_file
from piped import PROGRAM, optimise

COKG = PROGRAM.parents[1] / "cokg"
# Each problem's range of results, in round numbers, and its optimum.
BUILT_IN = {
    "f1": (-1.5, 3.5, -1.227),
    "branin": (0.0, 300.0, 0.398),
    "hartmann6": (-3.5, 0.0, -3.322),
}
BARREL = (0.0, 50.0)
# Rastrigin, different powers, and Gallagher's 101 peaks.
COCO = (3, 14, 21)
COCO_DIMENSIONS = 5
MECHANISMS = {"surprise": "--expect", "noised": "--range"}
EPSILONS = (8, 4, 2)


@dataclass(frozen=True)
class Cell:
    """Regret with its 95% interval, and the audit's median error with a release and without."""

    regret: float
    margin: float
    audit: tuple[float, float] | None
    coverage: float

    def __str__(self) -> str:
        """Put it as a cell of a Markdown table."""
        audit = "0" if self.audit is None else "{:.2g} ({:.2g})".format(*self.audit)
        return f"{self.regret:.2g} ± {self.margin:.1g} | {audit} | {self.coverage:.0%}"


def flags(mode: str, epsilon: int, low: float, high: float) -> list[str]:
    """Give the flags of a mode."""
    return [] if mode == "model" else [f"--epsilon={epsilon}", f"{MECHANISMS[mode]}={low},{high}"]


def simulate(problem: list[str], privacy: list[str], seeds: int) -> Cell:
    """Run `cokg simulate`."""
    with tempfile.TemporaryDirectory() as out:
        fixed = ["--strategies=co-kg", f"--seeds={seeds}", f"--out={out}", "--json", "--log=error"]
        output = subprocess.check_output([str(COKG), "simulate", *problem, *privacy, *fixed])
    (arm,) = json.loads(output)["arms"]
    audit = arm.get("audit")
    errors = audit and (audit["median_error"], audit["model_median_error"])
    return Cell(arm["regret"][-1]["mean"], arm["regret"][-1]["margin"], errors, arm["coverage"])


def run_on_coco(
    program: Path, function: int, mode: str, epsilon: int, seed: int
) -> tuple[float, bool, dict[str, float] | None]:
    """Give the regret, whether the interval held, and the audit's findings on one instance.

    The sites' range is from its optimum to the worst of 100 points.
    """
    objective = cocoex.BareProblem("bbob", function, COCO_DIMENSIONS, seed)
    rng, least = random.Random(seed), objective.best_value()
    probes = ([rng.uniform(-5, 5) for _ in range(COCO_DIMENSIONS)] for _ in range(100))
    privacy = flags(mode, epsilon, least, max(map(objective, probes)))
    study = study_file(COCO_DIMENSIONS, f"seed = {seed}", rounds=30)
    answer, _ = optimise(program, study, objective, privacy)
    truth = float(objective(answer["point"]))
    covered = abs(truth - answer["predicted"]) <= 1.96 * answer["predicted_sd"]
    return truth - least, covered, answer.get("readings")


def on_coco(function: int, mode: str, epsilon: int, seeds: int) -> Cell:
    """Run one instance for each seed."""
    run = partial(run_on_coco, PROGRAM, function, mode, epsilon)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        regrets, covered, readings = zip(*pool.map(run, range(1, seeds + 1)), strict=True)
    audited = [found for found in readings if found]
    told, alone = ([at[key] for at in audited] for key in ("median_error", "model_median_error"))
    audit = (mean(told), mean(alone)) if audited else None
    return Cell(mean(regrets), 2 * stdev(regrets) / seeds**0.5, audit, mean(covered))


def modes(problem: str, barrel: Path, seeds: int) -> None:
    """Print a row for each mode."""
    for mode, epsilon in [("model", 0)] + [(m, e) for m in MECHANISMS for e in EPSILONS]:
        if problem in BUILT_IN:
            privacy = flags(mode, epsilon, *BUILT_IN[problem][:2])
            cell = simulate([f"--function={problem}"], privacy, seeds)
        elif problem == "barrel":
            table = [f"--table={barrel}", "--goal=maximize"]
            cell = simulate(table, flags(mode, epsilon, *BARREL), seeds)
        else:
            cell = on_coco(int(problem.removeprefix("bbob")), mode, epsilon, seeds)
        print(f"| {problem} | {mode} | {epsilon or ''} | {cell} |", flush=True)


def guesses(problem: str, seeds: int) -> None:
    """Print a row for each first guess that is wrong, at ε = 8."""
    low, high, optimum = BUILT_IN[problem]
    width = high - low
    for name, guess in {
        "ten times too wide": (low - 4.5 * width, high + 4.5 * width),
        "a width too high": (optimum + width, optimum + 2 * width),
        "a width too low": (optimum - 2 * width, optimum - width),
    }.items():
        cell = simulate([f"--function={problem}"], flags("surprise", 8, *guess), seeds)
        print(f"| {problem} | {name} | 8 | {cell} |", flush=True)


def main() -> None:
    """Print the rows of a Markdown table."""
    problems = [*BUILT_IN, "barrel", *(f"bbob{function}" for function in COCO)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("barrel", type=Path, help="the crossed barrel table")
    parser.add_argument("--only", nargs="+", choices=[*problems, "guesses"])
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    print("| Problem | Mode | ε | Regret | Reading told to (model alone) | Coverage |")
    for name in arguments.only or [*problems, "guesses"]:
        if name == "guesses":
            for problem in BUILT_IN:
                guesses(problem, arguments.seeds)
        else:
            modes(name, arguments.barrel, arguments.seeds)


if __name__ == "__main__":
    main()
