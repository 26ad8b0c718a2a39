"""Put cokg's regret beside the peers', as Markdown tables.

It reads the folders that `cokg simulate --out FOLDER/PROBLEM` wrote, and regret.py's output.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

ROUNDS = (10, 30)
SCORES = ("best_reading", "best_mean")

# Regrets by problem and round, and then by optimiser.
Regrets = dict[tuple[str, int], dict[str, list[float]]]


def rows(path: Path) -> list[dict[str, str]]:
    """Read a CSV file."""
    with path.open(newline="") as table:
        return list(csv.DictReader(table))


def read(folder: Path, peers: list[Path]) -> Regrets:
    """Gather every regret. A peer is scored by whichever of its two answers does better."""
    regrets: Regrets = defaultdict(lambda: defaultdict(list))
    for path in sorted(folder.glob("*/runs.csv")):
        for row in rows(path):
            key = (path.parent.name, int(row["round"]))
            regrets[key][row["strategy"]].append(float(row["regret"]))
    scored: dict[tuple[str, int, str], dict[str, list[float]]] = defaultdict(dict)
    for row in (row for path in peers for row in rows(path)):
        scores = [float(row[score]) for score in SCORES]
        scored[row["problem"], int(row["round"]), row["peer"]][row["seed"]] = scores
    for (problem, number, peer), runs in scored.items():
        by_score = np.array(list(runs.values())).T
        regrets[problem, number][peer] = list(by_score[by_score.mean(axis=1).argmin()])
    return regrets


def cell(values: list[float]) -> str:
    """Give the mean, half its 95% interval, and the number of seeds."""
    if len(values) < 2:
        return ""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{np.mean(values):.3g} ± {margin:.2g} ({len(values)})"


def gap_closed(regrets: dict[str, list[float]]) -> str:
    """Give fused's share of the way from independent to shared data, if those differ."""
    alone, fused, shared = (regrets[name] for name in ("independent", "fused", "shared-data"))
    if stats.ttest_rel(alone, shared, alternative="greater").pvalue > 0.025:
        return "no gap"
    return f"{(np.mean(alone) - np.mean(fused)) / (np.mean(alone) - np.mean(shared)):.0%}"


def main() -> None:
    """Print a table for each scored round."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("peers", type=Path, nargs="*")
    arguments = parser.parse_args()
    regrets = read(arguments.folder, arguments.peers)
    for number in ROUNDS:
        columns = {problem: found for (problem, at), found in regrets.items() if at == number}
        names = dict.fromkeys(name for found in columns.values() for name in found)
        table = [[f"Round {number}", *columns], ["---"] * (len(columns) + 1)]
        table += [[name, *(cell(found[name]) for found in columns.values())] for name in names]
        table += [["gap closed by fused", *map(gap_closed, columns.values())]]
        print("\n".join(f"| {' | '.join(row)} |" for row in table), end="\n\n")


if __name__ == "__main__":
    main()
