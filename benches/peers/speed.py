"""cokg beside BoTorch, Optuna and POT on one machine, with the same number of threads.

Each measurement runs in a process of its own, which also gives its peak memory.
"""

import argparse
import bisect
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
STRATEGIES = ("co-kg", "fused")
GRID = "candidates = { grid = 20 }"
RECORDS, SIZE, TARGET_ERROR = 80, 400, 1e-3
PATIENCE_SECONDS = 75

Lines = list[dict[str, Any]]


def give_up(*_: object) -> None:
    """End a peer's measurement, with the limit as a lower bound on its time."""
    print(json.dumps({"seconds": PATIENCE_SECONDS, "unfinished": True}), flush=True)
    os._exit(0)


def peer_round(peer: str, name: str, records: int = RECORDS, size: int = 4) -> None:
    """Time fitting and choosing a batch, at about that many records."""
    import numpy as np
    import optimisers
    import problems
    import torch

    problem, rng = problems.load(name), np.random.default_rng(1)
    slow = peer == "botorch-qkg" or records > RECORDS
    optimiser = optimisers.create(peer, problem, 1)
    batch = [problem.random_point(rng) for _ in range(records if slow else records - size)]
    seconds = []
    for _ in range(1 if slow else 3):
        for point in batch:
            optimiser.tell(point, problem.observe(point, rng))
        signal.signal(signal.SIGVTALRM, give_up)
        signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE_SECONDS * torch.get_num_threads())
        start = time.perf_counter()
        batch = optimiser.ask(size)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": statistics.median(seconds)}))


def pot_barycenter(covariances_path: str, reference_path: str) -> None:
    """Write POT's converged barycenter, and time the fewest iterations within 1e-3 of it."""
    import numpy as np
    import ot

    covariances = np.fromfile(covariances_path).reshape(-1, SIZE, SIZE)
    means = np.zeros((len(covariances), SIZE))

    def solve(iterations: int) -> Any:
        return ot.gaussian.bures_wasserstein_barycenter(
            means, covariances, num_iter=iterations, eps=0
        )[1]

    reference = solve(60)
    reference.tofile(reference_path)
    tried = {}

    def is_enough(iterations: int) -> bool:
        start = time.perf_counter()
        found = solve(iterations)
        seconds = time.perf_counter() - start
        error = float(np.linalg.norm(found - reference) / np.linalg.norm(reference))
        tried[iterations] = {"seconds": seconds, "error": error, "iterations": iterations}
        return error <= TARGET_ERROR

    print(json.dumps(tried[bisect.bisect_left(range(32), True, lo=1, key=is_enough)]))


class Bench:
    """Starts the measurements."""

    def __init__(self, threads: int) -> None:
        names = ("RAYON", "OMP", "OPENBLAS", "MKL")
        self.variables = os.environ | {f"{name}_NUM_THREADS": str(threads) for name in names}
        build = "cargo build --release --workspace --bins --bench speed --message-format=json"
        messages = subprocess.check_output(build.split(), cwd=ROOT, text=True).splitlines()
        built = (json.loads(message) for message in messages)
        self.program = next(
            m["executable"] for m in built if "speed" in (m.get("executable") or "")
        )

    def measure(self, *words: str) -> Lines:
        """Give the JSON lines that a command prints, each with the command's peak memory."""
        process = subprocess.Popen(words, env=self.variables, stdout=subprocess.PIPE, text=True)
        lines = [json.loads(line) for line in process.stdout or () if line.startswith("{")]
        _, status, usage = os.wait4(process.pid, 0)
        if status != 0 or not lines:
            sys.exit(f"failed: {' '.join(words)}")
        return [line | {"megabytes": usage.ru_maxrss / 1024} for line in lines]

    def round(self, function: str, strategy: str, settings: str) -> dict[str, Any]:
        """Time one of cokg's rounds."""
        return self.measure(self.program, "round", function, strategy, settings)[0]

    def peer(self, *words: str) -> dict[str, Any]:
        """Run one of this file's peer measurements."""
        return self.measure(sys.executable, __file__, "--child", *words)[0]


def rounds(bench: Bench) -> None:
    """Print whole rounds beside the peers', and cokg's by stage."""
    for function, settings in (("rosenbrock", GRID), ("hartmann6", "candidates = { sobol = 400 }")):
        ours = [bench.round(function, strategy, settings) for strategy in STRATEGIES]
        for found in ours:
            stages = ", ".join(f"{name} {1e3 * s:.1f}" for name, s in found["seconds"].items())
            size = f"{found['megabytes']:.0f} MB, reports of {found['report_bytes']} bytes"
            print(f"{function}, {found['strategy']}: {size}; ms: {stages}")
        for peer in ("botorch-qlognei", "botorch-lean", "optuna-gp", "botorch-qkg"):
            theirs = bench.peer(peer, function)
            ratios = [theirs["seconds"] / found["seconds"]["whole"] for found in ours]
            cost = f"{theirs['seconds']:.2f} s, {theirs['megabytes']:.0f} MB"
            cost = f"more than {cost}" if "unfinished" in theirs else cost
            print(f"{function}, {peer}: {cost}; {ratios[0]:.0f}x co-kg, {ratios[1]:.0f}x fused")


def plates(bench: Bench) -> None:
    """Print the rounds of four sites with 96 points each, and Optuna's time for the first."""
    ours = bench.measure(bench.program, "plates", "hartmann6")
    for found in ours:
        stages = ", ".join(f"{name} {s:.2f}" for name, s in found["seconds"].items())
        points = f"{found['distinct']} distinct of {found['points']} points"
        print(f"{found['records']} records: {points}, {found['megabytes']:.0f} MB; s: {stages}")
    theirs = bench.peer("optuna-gp", "hartmann6", str(ours[0]["records"]), str(ours[0]["points"]))
    ratio = theirs["seconds"] / ours[0]["seconds"]["whole"]
    bound = "more than " if "unfinished" in theirs else ""
    print(f"optuna-gp, first round: {bound}{theirs['seconds']:.0f} s; {ratio:.0f}x")


def outcomes(bench: Bench) -> None:
    """Print a round with three outcomes beside one with a single outcome."""
    for found in bench.measure(bench.program, "outcomes", "hartmann6"):
        cost = f"{1e3 * found['three']:.0f} ms against {1e3 * found['one']:.0f} ms"
        print(f"{found['kind']}: {cost}; {found['three'] / found['one']:.1f}x")


def barycenter(bench: Bench) -> None:
    """Print the barycenter's time beside POT's."""
    with tempfile.TemporaryDirectory() as folder:
        covariances, reference = f"{folder}/covariances", f"{folder}/reference"
        subprocess.run([bench.program, "covariances", covariances], check=True)
        pot = bench.peer("pot", covariances, reference)
        print(f"POT: {pot}")
        for ours in bench.measure(bench.program, "barycenter", reference):
            print(f"cokg: {ours}; POT takes {pot['seconds'] / ours['seconds']:.0f}x")


def scaling(bench: Bench) -> None:
    """Print the cost of more sites and more candidates, against four sites on 400."""
    for strategy in STRATEGIES:
        base = bench.round("rosenbrock", strategy, GRID)["seconds"]
        for settings, stage in (
            (f"agents = 40\n{GRID}", "coordinator"),
            ("candidates = { grid = 64 }", "whole"),
        ):
            found = bench.round("rosenbrock", strategy, settings)
            seconds = found["seconds"][stage]
            cost = f"{1e3 * seconds:.0f} ms, {found['megabytes']:.0f} MB"
            print(f"{strategy}, {settings!r}: {stage} {cost}; {seconds / base[stage]:.1f}x")


def tolerances(bench: Bench) -> None:
    """Print the default batches' acquisition value as a share of the tight ones'."""
    for found in bench.measure(bench.program, "tolerances"):
        for when in ("early", "late"):
            default, tight = (sum(values) for values in zip(*found[when], strict=True))
            each = ", ".join(f"{a / b:.3f} of {b:.1e}" if b else "none" for a, b in found[when])
            total = f"{default / tight:.4f}" if tight else "none"
            print(f"{found['function']}, {found['strategy']}, {when}: {total}; by seed {each}")


def kernel(bench: Bench) -> None:
    """Print how close the Monte Carlo maximum comes to the processor's peak."""
    (found,) = bench.measure(bench.program, "kernel")
    rates = f"{found['kernel'] / 1e9:.0f} of {found['peak'] / 1e9:.0f} G operations a second"
    print(f"Monte Carlo maximum: {rates}; {found['kernel'] / found['peak']:.0%}")


def main() -> None:
    """Run the sections that were asked for."""
    runs = (rounds, plates, outcomes, barycenter, scaling, tolerances, kernel)
    sections = {run.__name__: run for run in runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    match arguments.child:
        case ["pot", covariances, reference]:
            pot_barycenter(covariances, reference)
        case [peer, function, *sizes]:
            peer_round(peer, function, *map(int, sizes))
        case _:
            bench = Bench(arguments.threads)
            for name in arguments.only:
                sections[name](bench)


if __name__ == "__main__":
    main()
