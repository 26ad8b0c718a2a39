"""Record a released cokg in mid-study: its state folders, and the bytes of every call.

Run it with the release's programs on PATH, and name a new folder. The folders hold no key, since
the study runs with --insecure. One site is in `model` mode and one in `noised` mode.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc

STUDY = """name = "released"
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
SITES = {"open": [], "noised": ["--epsilon=200", "--range=1,2", "--cell=0.1"]}
COORDINATOR, TAP = "127.0.0.1:7790", "127.0.0.1:7791"
# The folders are saved while this round's points are in hand.
SAVED_ROUND = 3


class Tap(grpc.GenericRpcHandler):  # type: ignore[misc]
    """Passes each call on, and keeps its bytes."""

    def __init__(self) -> None:
        self.calls: list[dict[str, Any]] = []
        self.saved = False

    def service(self, details: Any) -> Any:
        """Handle any method."""
        site = dict(details.invocation_metadata)["cokg-site"]

        def forward(request: bytes, _: Any) -> bytes:
            with grpc.insecure_channel(COORDINATOR) as channel:
                call = channel.unary_unary(details.method)
                response: bytes = call(request, metadata=[("cokg-site", site)])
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
    out, work, tap = Path(sys.argv[1]), Path(tempfile.mkdtemp()), Tap()
    (work / "study.toml").write_text(STUDY)
    proxy = grpc.server(ThreadPoolExecutor(2), handlers=[tap])
    proxy.add_insecure_port(TAP)
    proxy.start()
    serve = f"cokg-server run study.toml --state hub --insecure --no-page --listen {COORDINATOR}"
    with subprocess.Popen(serve.split(), cwd=work, stdout=subprocess.DEVNULL) as server:
        time.sleep(2)
        asked: dict[str, Any] = {}
        while not asked or any(reply["status"] != "done" for reply in asked.values()):
            for site, flags in [*SITES.items(), *SITES.items()]:
                identity = [f"--server=http://{TAP}", f"--name={site}", "--insecure"]
                asked[site] = agent(work, site, "ask", *identity, *flags)
            if all(reply.get("round") == SAVED_ROUND for reply in asked.values()):
                time.sleep(1)
                shutil.copytree(work, out, ignore=shutil.ignore_patterns("lock", "reserve"))
                tap.saved = True
            for site, reply in asked.items():
                if point := reply.get("point"):
                    value = 1 + (point["x"] - 0.3) ** 2 + (point["y"] - 0.6) ** 2
                    agent(work, site, "tell", f"{value:.12f}")
        server.terminate()
    (out / "transcript.jsonl").write_text("".join(json.dumps(call) + "\n" for call in tap.calls))


if __name__ == "__main__":
    main()
