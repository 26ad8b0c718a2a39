"""How many of a study's experiments are repeats, on a table that has every combination of choices.

The last column is maximised. It needs `cargo build --release --example piped`.
"""

import argparse
import json
from pathlib import Path
from statistics import mean

from piped import PROGRAM, WARMUP, optimise
from problems import read_table


def main() -> None:
    """Print how many assigned experiments had a design that some site had already run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rounds", type=int, nargs="+", default=[10, 30])
    parser.add_argument("--program", type=Path, default=PROGRAM)
    arguments = parser.parse_args()
    names, *rows = read_table(arguments.table)
    levels = [sorted({row[column] for row in rows}) for column in range(len(names) - 1)]
    results = {tuple(map(list.index, levels, row)): float(row[-1]) for row in rows}
    parameters = "".join(
        f"[[parameter]]\nname = '{name}'\ntype = 'choice'\nvalues = {json.dumps(values)}\n"
        for name, values in zip(names, levels, strict=False)
    )
    for rounds in arguments.rounds:
        counts, regrets = [], []
        for seed in range(1, arguments.seeds + 1):
            study = f"goal = 'maximize'\nrounds = {rounds}\nseed = {seed}\n{parameters}"
            answer, points = optimise(arguments.program, study, lambda x: results[tuple(x)])
            counts.append(sum(points[at] in points[:at] for at in range(WARMUP, len(points))))
            regrets.append(max(results.values()) - results[tuple(answer["point"])])
        found = f"{mean(counts):.1f} repeats in {len(points)} experiments, at most {max(counts)}"
        print(f"{rounds} rounds: {found}; mean regret {mean(regrets):.3g}")


if __name__ == "__main__":
    main()
