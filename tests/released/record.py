"""Record a released cokg in mid-study: its state folders, and the bytes of every call.

Run it with the release's programs on PATH, as in `record.py v2 NEW_FOLDER`. The folders hold no
key, since the study runs with --insecure. One site is in `model` mode, and the other is private.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

ONE_OUTCOME = """name = "released"
goal = "minimize"
agents = 2
rounds = 8
warmup = 4
candidates = { adaptive = 16 }
parameter = [
    { name = "x", type = "float", low = 0, high = 1 },
    { name = "y", type = "float", low = 0, high = 1 },
]
"""
SEVERAL_OUTCOMES = """name = "released"
agents = 2
rounds = 5
batch = 2
warmup = 4
candidates = { adaptive = 16 }
parameter = [
    { name = "x", type = "float", low = 0, high = 1 },
    { name = "heated", type = "choice", values = ["no", "yes"] },
    { name = "y", type = "float", low = 0, high = 1, when = { heated = ["yes"] } },
]
outcome = [{ name = "loss", goal = "minimize" }, { name = "cost", at_most = 0.5 }]
"""
COORDINATOR, TAP = "127.0.0.1:7790", "127.0.0.1:7791"
# The folders are saved while this round's points are in hand.
SAVED_ROUND = 3


def bowl(point: dict[str, Any]) -> str:
    """Give a result that is least at x = 0.3 and y = 0.6. Without y it is as poor as at y = 0."""
    return f"{1 + (point['x'] - 0.3) ** 2 + (point.get('y', 0) - 0.6) ** 2:.12f}"


@dataclass(frozen=True)
class Scenario:
    """A study that uses what one release could do."""

    study: str
    flags: dict[str, list[str]]
    """Each site's, by its name."""
    results: Callable[[dict[str, Any]], list[str]]
    """What `tell` is given for a point."""


SCENARIOS = {
    "v1": Scenario(
        ONE_OUTCOME,
        {"open": [], "noised": ["--epsilon=200", "--range=1,2", "--cell=0.1"]},
        lambda point: [bowl(point)],
    ),
    "v2": Scenario(
        SEVERAL_OUTCOMES,
        {"open": [], "private": ["--epsilon=16", "--expect=loss=1,2", "--expect=cost=0,1"]},
        lambda point: [f"loss={bowl(point)}", f"cost={point['x']}"],
    ),
}


class Tap(grpc.GenericRpcHandler):  # type: ignore[misc]
    """Passes each call on, and keeps its bytes."""

    def __init__(self) -> None:
        self.calls: list[dict[str, Any]] = []
        self.saved = False

    def service(self, details: Any) -> Any:
        """Handle any method."""
        metadata = [entry for entry in details.invocation_metadata if entry[0].startswith("cokg-")]
        site = dict(metadata)["cokg-site"]

        def forward(request: bytes, _: Any) -> bytes:
            with grpc.insecure_channel(COORDINATOR) as channel:
                call = channel.unary_unary(details.method)
                response: bytes = call(request, metadata=metadata)
            entry = {"site": site, "method": details.method.split("/")[-1], "saved": self.saved}
            self.calls.append(entry | {"request": request.hex(), "response": response.hex()})
            return response

        return grpc.unary_unary_rpc_method_handler(forward)


def agent(work: Path, site: str, *words: str) -> Any:
    """Run one of a site's commands."""
    command = ["cokg-agent", *words, f"--state={site}", "--json"]
    return json.loads(subprocess.run(command, cwd=work, check=True, capture_output=True).stdout)


def main() -> None:
    """Run the study by hand, and save it on the way."""
    scenario, out = SCENARIOS[sys.argv[1]], Path(sys.argv[2])
    work, tap = Path(tempfile.mkdtemp()), Tap()
    (work / "study.toml").write_text(scenario.study)
    proxy = grpc.server(ThreadPoolExecutor(2), handlers=[tap])
    proxy.add_insecure_port(TAP)
    proxy.start()
    serve = f"cokg-server run study.toml --state hub --insecure --no-page --listen {COORDINATOR}"
    with subprocess.Popen(serve.split(), cwd=work, stdout=subprocess.DEVNULL) as server:
        time.sleep(2)
        asked: dict[str, Any] = {}
        while not asked or any(reply["status"] != "done" for reply in asked.values()):
            for site, flags in 2 * list(scenario.flags.items()):
                identity = [f"--server=http://{TAP}", f"--name={site}", "--insecure"]
                asked[site] = agent(work, site, "ask", *identity, *flags)
            if all(reply.get("round") == SAVED_ROUND for reply in asked.values()):
                time.sleep(1)
                shutil.copytree(work, out, ignore=shutil.ignore_patterns("lock", "reserve"))
                tap.saved = True
            for site, reply in asked.items():
                # The first release had one point at a time, and no list of them.
                for entry in reply.get("points", [reply] if reply.get("point") else []):
                    which = [f"--id={entry['id']}"] if "id" in entry else []
                    agent(work, site, "tell", *which, *scenario.results(entry["point"]))
        server.terminate()
    (out / "transcript.jsonl").write_text("".join(json.dumps(call) + "\n" for call in tap.calls))


if __name__ == "__main__":
    main()
