"""Real processes at scale on loopback: many sites, many rounds, and a site with a long history.

It runs the programs on PATH, and reads their memory from /proc.
"""

import argparse
import json
import math
import os
import random
import re
import subprocess
import tempfile
import time
from pathlib import Path

PARAMETER = '[[parameter]]\nname = "{}"\ntype = "float"\nlow = 0\nhigh = 1\n'
BOWL = ["awk", "BEGIN { print ({x} - 0.3)^2 + ({y} - 0.6)^2 + sin(9999 * {x}) / 50 }"]
LONGEST_SECONDS = 1800


def megabytes(process: subprocess.Popen[bytes], field: str) -> float:
    """Read a process's present (VmRSS) or peak (VmHWM) memory; 0 once it has ended."""
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def run(*words: str) -> str:
    """Run a command to its end."""
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def study(settings: str, sites: int, history: int = 0) -> None:
    """Run one study over mutual TLS in the working directory, and print what it cost."""
    parameters = PARAMETER.format("x") + PARAMETER.format("y")
    Path("study.toml").write_text(f'goal = "minimize"\nagents = {sites}\n{settings}\n{parameters}')
    run("cokg-server", "init", "hub", "--host", "127.0.0.1")
    for site in range(sites):
        run("cokg-server", "invite", "hub", f"s{site}")
    if history:
        rng = random.Random(1)
        points = [(rng.random(), rng.random()) for _ in range(history)]
        rows = (
            f"{x},{y},{math.dist((x, y), (0.3, 0.6)) ** 2 + rng.gauss(0, 0.01)}" for x, y in points
        )
        Path("past.csv").write_text("\n".join(["x,y,value", *rows]))
        run("cokg-agent", "import", "past.csv", "--study=study.toml", "--state=s0")

    serve = "cokg-server run study.toml --state hub --listen 127.0.0.1:7700 --no-page --log warn"
    processes = [subprocess.Popen(serve.split(), stdout=subprocess.DEVNULL)]
    try:
        time.sleep(1)
        start = time.monotonic()
        for site in range(sites):
            # Real sites have their own machines, so these must not crowd the coordinator out.
            agent = f"nice -n19 cokg-agent run --kit hub/s{site}.kit --state s{site} --log error --"
            processes.append(subprocess.Popen(agent.split() + BOWL, stdout=subprocess.DEVNULL))
        watch(processes[0], processes[1], start)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def watch(server: subprocess.Popen[bytes], agent: subprocess.Popen[bytes], start: float) -> None:
    """Check health and memory twice a second until the study is done."""
    checks, memory, agent_peak = [], {}, 0.0
    while time.monotonic() - start < LONGEST_SECONDS:
        asked = time.monotonic()
        run("cokg-server", "health", "--state=hub")
        checks.append(time.monotonic() - asked)
        status = json.loads(run("cokg-server", "status", "--state=hub", "--json"))
        memory[math.ceil(5 * (status["round"] - 1) / status["rounds"])] = megabytes(server, "VmRSS")
        agent_peak = max(agent_peak, megabytes(agent, "VmHWM"))
        if status["done"]:
            by_fifth = [round(size) for fifth, size in memory.items() if fifth > 0]
            seconds = time.monotonic() - start
            # The last survey gives the answer, and costs as much as a round.
            each = seconds / (status["rounds"] + 1)
            print(f"  {seconds:.0f} s, {each:.2f} s a round; best {status['answer']['best']}")
            print(f"  coordinator: peak {megabytes(server, 'VmHWM'):.0f} MB, by fifths {by_fifth}")
            print(f"  first site: peak {agent_peak:.0f} MB")
            print(
                f"  {len(checks)} health checks, all answered, the slowest in {max(checks):.2f} s"
            )
            return
        time.sleep(0.5)
    raise TimeoutError("the study did not end")


def main() -> None:
    """Run the cases that were asked for."""
    cases = {
        "sites": ("rounds = 10", 256, 0),
        "rounds": ("rounds = 1000\ncandidates = { adaptive = 32 }", 2, 0),
        "history": ("rounds = 3", 2, 5000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--strategies", nargs="+", default=["co-kg", "fused"])
    arguments = parser.parse_args()
    for name in arguments.only:
        for strategy in arguments.strategies:
            settings, sites, history = cases[name]
            print(f"{name}, {strategy}:", flush=True)
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                study(f'strategy = "{strategy}"\n{settings}', sites, history)


if __name__ == "__main__":
    main()
