"""Four sites on tables of tasks: cokg beside BoTorch's `MultiTaskGP`, and one private site.

It needs `cargo build --release --example piped`. Each site has another task, three random designs
and 12 rounds of one. BoTorch's results are kept in tasks_peers.csv, which tasks_peers.py makes.
"""

import argparse
import csv
import json
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import numpy as np
from piped import PROGRAM, optimise

TABLES = ["amination", "suzuki_by_substrate", "amidation"]
SITES = 4
WARMUP = 3
ROUNDS = 12
ALONE = "strategy = 'independent'\nobjectives = 'related'"
PRIVATE = ["--private-sites=1", "--epsilon=4", "--expect=0,100"]
PEERS = Path(__file__).with_name("tasks_peers.csv")

# The position of each parameter's value.
Design = tuple[int, ...]


@dataclass(frozen=True)
class Draw:
    """One study's tasks."""

    number: int
    levels: list[int]
    """How many values each parameter has."""
    yields: list[dict[Design, float]]
    """Each site's, at the designs that all tasks have."""

    def regret(self, site: int, design: Design) -> float:
        """Give a design's shortfall from the site's best, as a share of a random design's."""
        own = self.yields[site]
        best = max(own.values())
        return (best - own[design]) / (best - mean(own.values()))

    def regrets(self, answers: Sequence[dict[str, Any]]) -> list[float]:
        """Give each site's regret at its own answer."""
        return [self.regret(site, design_of(own)) for site, own in enumerate(answers)]


def design_of(answer: dict[str, Any]) -> Design:
    """Give the design that an answer recommends."""
    return tuple(map(int, answer["point"]))


def draw_of(table: Path, number: int) -> Draw:
    """Deal a task to each site. The table's first column names the task, and its last the yield."""
    with table.open(newline="") as file:
        rows = list(csv.reader(file))[1:]
    values = [sorted(set(column)) for column in list(zip(*rows, strict=True))[1:-1]]
    tasks: dict[str, dict[Design, float]] = {}
    for task, *settings, result in rows:
        design = tuple(own.index(value) for own, value in zip(values, settings, strict=True))
        tasks.setdefault(task, {})[design] = float(result)
    designs = sorted(set.intersection(*map(set, tasks.values())))
    dealt = np.random.default_rng(number).permutation(sorted(tasks))[:SITES]
    yields = [{design: tasks[task][design] for design in designs} for task in dealt]
    return Draw(number, [len(own) for own in values], yields)


def answers(
    program: Path, draw: Draw, settings: str, flags: Sequence[str] = ()
) -> tuple[list[dict[str, Any]], list[list[float]]]:
    """Run cokg, and give each site's own answer, and every evaluated point with its site last."""
    names = [f"x{axis}" for axis in range(len(draw.levels))]
    space = ", ".join(
        f"{{ name = '{name}', type = 'choice', values = {[f'v{at}' for at in range(count)]} }}"
        for name, count in zip(names, draw.levels, strict=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        designs = Path(folder, "designs.csv")
        rows = [names, *([f"v{at}" for at in design] for design in draw.yields[0])]
        designs.write_text("\n".join(map(",".join, rows)))
        text = (
            f"goal = 'maximize'\nnoise = 'none'\nwarmup = {WARMUP}\nrounds = {ROUNDS}\n"
            f"seed = {draw.number}\ncandidates = {{ table = {json.dumps(str(designs))} }}\n"
            f"{settings}\nparameter = [{space}]"
        )
        answer, points = optimise(
            program,
            text,
            lambda point: draw.yields[int(point[-1])][tuple(map(int, point[:-1]))],
            [f"--tasks={SITES}", *flags],
        )
    return list(answer["sites"].values()), points


def study(
    draw: Draw, settings: str, flags: Sequence[str] = ()
) -> tuple[list[float], list[list[Design]]]:
    """Run cokg, and give each site's regret at its own answer, and its warm-up designs."""
    each, points = answers(PROGRAM, draw, settings, flags)
    evaluated = [[tuple(map(int, p[:-1])) for p in points if p[-1] == at] for at in range(SITES)]
    return draw.regrets(each), [own[:WARMUP] for own in evaluated]


def beside_the_peer(table: Path, number: int) -> list[float]:
    """Give the sites' mean regret, alone and together."""
    return [mean(study(draw_of(table, number), settings)[0]) for settings in [ALONE, ""]]


def at_a_private_site(table: Path, number: int) -> list[float]:
    """Give the first site's regret, alone with exact results and together at ε = 4."""
    draw = draw_of(table, number)
    return [study(draw, ALONE)[0][0], study(draw, "", PRIVATE)[0][0]]


def with_interval(values: list[float]) -> str:
    """Give a mean and half its 95% interval."""
    return f"{mean(values):.3f} ± {1.96 * stdev(values) / len(values) ** 0.5:.3f}"


def show(title: str, labels: list[str], tables: list[list[list[float]]]) -> None:
    """Print a row for each label. Each table has a list of regrets for each draw."""
    print(f"\n| {title} | {' | '.join(TABLES)} | Times alone |\n" + "|---" * 5 + "|")
    totals = []
    for arm, label in enumerate(labels):
        each = [[regrets[arm] for regrets in table] for table in tables]
        totals.append(sum(map(mean, each)))
        cells = " | ".join(map(with_interval, each))
        print(f"| {label} | {cells} | {totals[-1] / totals[0]:.2f} |")
    gaps = (with_interval([regrets[-1] - regrets[-2] for regrets in table]) for table in tables)
    print(f"| Its gap to the row above, draw by draw | {' | '.join(gaps)} | |", flush=True)


def main() -> None:
    """Print two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of the tables of tasks")
    parser.add_argument("--private-draws", type=int, default=100)
    arguments = parser.parse_args()
    paths = [arguments.folder / f"{name}.csv" for name in TABLES]
    os.environ["RAYON_NUM_THREADS"] = "1"
    with PEERS.open(newline="") as file:
        kept = list(csv.DictReader(file))
    with ProcessPoolExecutor() as pool:
        tables = []
        for path in paths:
            peer = {int(at["draw"]): float(at["regret"]) for at in kept if at["table"] == path.stem}
            own = pool.map(partial(beside_the_peer, path), peer)
            tables.append([[*pair, other] for pair, other in zip(own, peer.values(), strict=True)])
        show("A site's regret", ["`independent`", "`co-kg`", "`MultiTaskGP`"], tables)
        draws = range(1, arguments.private_draws + 1)
        tables = [list(pool.map(partial(at_a_private_site, path), draws)) for path in paths]
        show("One site's regret", ["Alone, exact", "Together, at ε = 4"], tables)


if __name__ == "__main__":
    main()
