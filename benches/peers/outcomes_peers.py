"""Optuna on problems with several goals or with limits, as CSV on standard output.

It gets the budget and the batches of a four-site study, sees every record, and is scored by all
its evaluations. outcomes_peers.csv keeps these results, since the GP sampler takes an hour or more.
"""

import argparse
from collections.abc import Callable

import optuna
import outcome_problems
import torch

BATCHES = [20] + [4] * 15


def score(peer: str, problem: outcome_problems.Problem, seed: int) -> float:
    """Run one peer on one problem."""
    samplers: dict[str, Callable[[], optuna.samplers.BaseSampler]] = {
        "optuna-gp": lambda: optuna.samplers.GPSampler(seed=seed),
        "optuna-tpe": lambda: optuna.samplers.TPESampler(
            seed=seed, multivariate=True, constant_liar=True
        ),
    }
    study = optuna.create_study(directions=["minimize"] * problem.goals, sampler=samplers[peer]())
    space: dict[str, optuna.distributions.BaseDistribution] = {
        f"x{axis}": optuna.distributions.FloatDistribution(low, high)
        for axis, (low, high) in enumerate(problem.bounds)
    }
    points = []
    for size in BATCHES:
        for trial in [study.ask(space) for _ in range(size)]:
            points.append([trial.params[name] for name in space])
            values = problem.outcomes(points[-1])
            for number, excess in enumerate(values[problem.goals :]):
                trial.set_constraint(f"limit {number}", excess)
            study.tell(trial, values[: problem.goals])
    return problem.score(points)


def main() -> None:
    """Run every peer on every problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    everything = outcome_problems.FRONTS + outcome_problems.LIMITED
    parser.add_argument("--problems", nargs="+", default=everything)
    parser.add_argument("--peers", nargs="+", default=["optuna-gp", "optuna-tpe"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 11))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print("peer,problem,seed,score")
    for seed in arguments.seeds:
        for name in arguments.problems:
            for peer in arguments.peers:
                found = score(peer, outcome_problems.load(name), seed)
                print(peer, name, seed, found, sep=",", flush=True)


if __name__ == "__main__":
    main()
