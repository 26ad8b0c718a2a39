"""Running a simulated cokg study on a Python objective, through piped.rs."""

import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

PROGRAM = Path(__file__).parents[2] / "target/release/examples/piped"
# Four sites with five points each.
WARMUP = 20


def optimise(
    program: Path, study: str, objective: Callable[[Any], float]
) -> tuple[Any, list[list[float]]]:
    """Run one study, and return its answer and every evaluated point in order."""
    points = []
    with subprocess.Popen(
        [program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        print(json.dumps(study), file=process.stdin, flush=True)
        while isinstance(message := json.loads(process.stdout.readline()), list):
            points.append(message)
            print(float(objective(message)), file=process.stdin, flush=True)
    return message, points
