"""Regret of other optimisers on the budget of a four-site study, as CSV on standard output.

Each is scored twice: by its best reading, which is what it reports, and by the evaluated point
with the best GP posterior mean, which is kinder to it under noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import optimisers
import problems
import torch

SITES = 4
# Points per site, unless a batch is larger.
WARMUP = 5


def run(
    peer: str, problem: problems.Problem, seed: int, per_site: int, scored_rounds: list[int]
) -> Iterator[tuple[int, float, float]]:
    """Yield the round, the regret of the best reading and the regret of the best mean."""
    rng = np.random.default_rng(seed)
    optimiser = optimisers.create(peer, problem, seed)
    judge = optimisers.BoTorch(problem)
    batch = [problem.random_point(rng) for _ in range(SITES * max(WARMUP, per_site))]
    for round_number in range(max(scored_rounds) + 1):
        if round_number > 0:
            batch = [problem.nearest(point) for point in optimiser.ask(SITES * per_site)]
        for point in batch:
            value = problem.observe(point, rng)
            optimiser.tell(point, value)
            judge.tell(point, value)
        if round_number in scored_rounds:
            answers = (judge.points[int(np.argmin(judge.values))], judge.recommend())
            reading, mean = (problem.truth(answer) - problem.minimum for answer in answers)
            yield round_number, reading, mean


def main() -> None:
    """Run every peer on every problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", help="built-in names, or paths of measured tables")
    parser.add_argument("--peers", default="optuna-gp,optuna-tpe,botorch-qlognei")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--rounds", type=int, nargs="+", default=[10, 30], help="those to score")
    parser.add_argument("--batch", type=int, default=1, help="points per site in a round")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("peer,problem,seed,round,best_reading,best_mean")
    for peer in arguments.peers.split(","):
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            for name in arguments.problems:
                problem = problems.load(name)
                for scores in run(peer, problem, seed, arguments.batch, arguments.rounds):
                    print(peer, Path(name).stem, seed, *scores, sep=",", flush=True)


if __name__ == "__main__":
    main()
