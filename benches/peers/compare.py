"""Put cokg's regret beside the peers', as Markdown tables.

It reads regret.py's output, and the folder that `experiments.sh strategies` and `unequal` wrote, or
`batches`.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

ROUNDS = (10, 30)
LAST_BATCH = 4
SCORES = ("best_reading", "best_mean")
RIVALS = (("co-kg", "independent"), ("co-kg", "optuna-gp"), ("co-kg", "optuna-tpe"))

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
    """Give co-kg's share of the way from independent to shared data, if those differ."""
    alone, ours, shared = (regrets[name] for name in ("independent", "co-kg", "shared-data"))
    if stats.ttest_rel(alone, shared, alternative="greater").pvalue > 0.025:
        return "no gap"
    return f"{(np.mean(alone) - np.mean(ours)) / (np.mean(alone) - np.mean(shared)):.0%}"


def standing(ours: list[float], theirs: list[float]) -> str:
    """Say whether our mean regret differs from theirs beyond noise, by Welch's test at 5%."""
    if min(len(ours), len(theirs)) < 2:
        return ""
    if stats.ttest_ind(ours, theirs, equal_var=False).pvalue > 0.05:
        return "level"
    return "ahead" if np.mean(ours) < np.mean(theirs) else "behind"


def coverage(path: Path) -> dict[str, str]:
    """Give each strategy's share of runs whose last 95% interval held the true value."""
    held = defaultdict(list)
    for row in rows(path):
        if int(row["round"]) == ROUNDS[-1]:
            error = abs(float(row["value"]) - float(row["predicted"]))
            held[row["strategy"]].append(error <= 1.96 * float(row["predicted_sd"]))
    return {strategy: f"{np.mean(runs):.0%}" for strategy, runs in held.items()}


def growth(unequal: list[float], equal: list[float]) -> str:
    """Give the ratio of mean regrets, with its 95% interval from resampling the seeds."""

    def ratio(above: list[float], below: list[float]) -> float:
        return float(np.mean(above) / np.mean(below))

    equal = equal[: len(unequal)]
    resampled = stats.bootstrap((unequal, equal), ratio, paired=True, method="percentile", rng=1)
    low, high = resampled.confidence_interval
    return f"{ratio(unequal, equal):.2f} ({low:.1f} to {high:.1f})"


def show(title: str, problems: list[str], lines: dict[str, list[str]]) -> None:
    """Print a table with a column per problem."""
    table = [[title, *problems], ["---"] * (len(problems) + 1)]
    table += [[name, *cells] for name, cells in lines.items()]
    print("\n".join(f"| {' | '.join(row)} |" for row in table), end="\n\n")


def show_batches(folder: Path, peers: list[Path]) -> None:
    """Print the regret after the last of a few large batches."""
    regrets = read(folder, peers)
    problems = sorted(path.parent.name for path in folder.glob("*/runs.csv"))
    columns = [regrets[problem, LAST_BATCH] for problem in problems]
    names = list(columns[0])
    lines = {name: [cell(found[name]) for found in columns] for name in names}
    for peer in names[1:]:
        lines[f"co-kg against {peer}"] = [standing(c["co-kg"], c[peer]) for c in columns]
    show(f"Round {LAST_BATCH}", problems, lines)


def main() -> None:
    """Print a table for each scored round, then coverage, then what unequal sites cost."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("peers", type=Path, nargs="*")
    parser.add_argument("--batches", action="store_true", help="that experiment instead")
    arguments = parser.parse_args()
    if arguments.batches:
        show_batches(arguments.folder / "batches", arguments.peers)
        return
    folder = arguments.folder / "strategies"
    regrets = read(folder, arguments.peers)
    problems = sorted(path.parent.name for path in folder.glob("*/runs.csv"))
    for number in ROUNDS:
        columns = [regrets[problem, number] for problem in problems]
        names = dict.fromkeys(name for found in columns for name in found)
        lines = {name: [cell(found[name]) for found in columns] for name in names}
        lines["gap closed by co-kg"] = [gap_closed(found) for found in columns]
        for ours, theirs in RIVALS:
            lines[f"{ours} against {theirs}"] = [standing(c[ours], c[theirs]) for c in columns]
        show(f"Round {number}", problems, lines)

    held = [coverage(folder / problem / "runs.csv") for problem in problems]
    show("Coverage", problems, {name: [each[name] for each in held] for name in held[0]})

    if unequal := read(arguments.folder / "unequal", []):
        last, lines = ROUNDS[-1], {}
        problems = [name for name in problems if (f"{name}-offsets", last) in unequal]
        for kind in ("offsets", "noisy"):
            pairs = ((unequal[f"{name}-{kind}", last], regrets[name, last]) for name in problems)
            lines[kind] = [growth(after["co-kg"], before["co-kg"]) for after, before in pairs]
        show("Times the regret", problems, lines)


if __name__ == "__main__":
    main()
