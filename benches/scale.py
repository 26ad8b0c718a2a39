"""Real processes at scale on loopback: many sites, many rounds, and a site with a long history.

It needs `cargo build --release --bins --example crowd`, and reads memory from /proc. Many sites
share one process.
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
PROGRAMS = Path(__file__).resolve().parents[1] / "target/release"
# More sites than this run in one process.
MOST_PROCESSES = 16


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

    serve = "cokg-server run study.toml --state hub --listen 127.0.0.1:7700 --no-page"
    logging = ["--log=warn,cokg_server::service::hub=debug", "--log-format=json"]
    with Path("server.log").open("w") as log:
        server = subprocess.Popen(serve.split() + logging, stdout=subprocess.DEVNULL, stderr=log)
    processes, kits = [server], [f"hub/s{site}.kit" for site in range(sites)]
    agents = [
        ["cokg-agent", "run", f"--kit={kit}", f"--state=s{site}", "--log=error", "--", *BOWL]
        for site, kit in enumerate(kits)
    ]
    try:
        time.sleep(1)
        start = time.monotonic()
        for agent in agents if sites <= MOST_PROCESSES else [["crowd", *kits]]:
            # Real sites have their own machines, so these must not crowd the coordinator out.
            processes.append(subprocess.Popen(["nice", "-n19", *agent], stdout=subprocess.DEVNULL))
        watch(server, processes[1], start)
        lines = [json.loads(line)["fields"] for line in Path("server.log").read_text().splitlines()]
        planning = [line["seconds"] for line in lines if line["message"] == "planned"]
        print(f"  planning: {sum(planning):.1f} s in all, at most {max(planning):.2f} s a round")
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
            print(f"  first site's process: peak {agent_peak:.0f} MB")
            print(
                f"  {len(checks)} health checks, all answered, the slowest in {max(checks):.2f} s"
            )
            return
        time.sleep(0.5)
    raise TimeoutError("the study did not end")


def main() -> None:
    """Run the cases that were asked for."""
    cases = {
        **{f"sites-{sites}": ("rounds = 5", sites, 0) for sites in (100, 1000, 1024)},
        "rounds": ("rounds = 1000\ncandidates = { adaptive = 32 }", 2, 0),
        "history": ("rounds = 3", 2, 5000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--strategies", nargs="+", default=["co-kg"])
    arguments = parser.parse_args()
    os.environ["PATH"] = f"{PROGRAMS}:{PROGRAMS / 'examples'}:{os.environ['PATH']}"
    for name in arguments.only:
        for strategy in arguments.strategies:
            settings, sites, history = cases[name]
            print(f"{name}, {strategy}:", flush=True)
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                study(f'strategy = "{strategy}"\n{settings}', sites, history)


if __name__ == "__main__":
    main()
