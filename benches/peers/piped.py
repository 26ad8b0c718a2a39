"""Running a simulated cokg study on a Python objective, through piped.rs."""

import json
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

PROGRAM = Path(__file__).parents[2] / "target/release/examples/piped"
# Four sites with five points each.
WARMUP = 20


def optimise(
    program: Path,
    study: str,
    objective: Callable[[Any], float | list[float]],
    flags: Sequence[str] = (),
) -> tuple[Any, list[list[float]]]:
    """Run one study, and return its answer and every evaluated point in order."""
    points = []
    with subprocess.Popen(
        [program, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        print(json.dumps(study), file=process.stdin, flush=True)
        while isinstance(message := json.loads(process.stdout.readline()), list):
            points.append(message)
            found = objective(message)
            values = found if isinstance(found, list) else [found]
            print(*map(float, values), file=process.stdin, flush=True)
    return message, points
