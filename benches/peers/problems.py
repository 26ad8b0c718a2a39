"""The benchmark problems, as `cokg simulate` defines them in src/problems.rs."""

import csv
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

Point = Sequence[float]


@dataclass(frozen=True)
class Parameter:
    """One axis. A choice is the index of its value, from `low` to `high`."""

    low: float
    high: float
    kind: str = "float"
    log: bool = False

    def from_unit(self, unit: float) -> float:
        """Map [0, 1] onto the axis, giving each whole number an equal share."""
        if self.log:
            return self.low * float((self.high / self.low) ** unit)
        if self.kind == "float":
            return self.low + unit * (self.high - self.low)
        return min(self.high, self.low + math.floor(unit * (self.high - self.low + 1)))

    def to_unit(self, value: float) -> float:
        """Map the axis onto [0, 1]."""
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Problem:
    """A function to minimise. `readings` holds measured results, when there are some."""

    parameters: list[Parameter]
    truth: Callable[[Point], float]
    minimum: float
    noise_variance: float
    readings: dict[tuple[float, ...], list[float]] = field(default_factory=dict)

    def to_unit(self, point: Point) -> list[float]:
        """Scale a point to the unit cube."""
        return [p.to_unit(v) for p, v in zip(self.parameters, point, strict=True)]

    def nearest(self, point: Point) -> Point:
        """Return the closest point that can be evaluated."""
        if not self.readings or tuple(point) in self.readings:
            return point
        unit = self.to_unit(point)
        return min(self.readings, key=lambda design: math.dist(self.to_unit(design), unit))

    def random_point(self, rng: np.random.Generator) -> Point:
        """Draw a warm-up point."""
        if self.readings:
            return list(self.readings)[rng.integers(len(self.readings))]
        return [p.from_unit(rng.random()) for p in self.parameters]

    def observe(self, point: Point, rng: np.random.Generator) -> float:
        """Take one noisy reading."""
        if self.readings:
            return float(rng.choice(self.readings[tuple(point)]))
        return self.truth(point) + math.sqrt(self.noise_variance) * float(rng.normal())


def rosenbrock(x: Point) -> float:
    """Rosenbrock's valley."""
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def branin(x: Point) -> float:
    """Branin's function, with three equal minima."""
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10


HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann6(x: Point) -> float:
    """Hartmann's function of six variables."""
    distances = (HARTMANN_WIDTHS * (np.asarray(x) - HARTMANN_CENTRES) ** 2).sum(axis=1)
    return float(-HARTMANN_DEPTHS @ np.exp(-distances))


ACKLEY_SHIFT = np.array([1.3, -2.1, 0.7, 2.6, -1.4, -0.6, 1.9, -2.8, 2.2, -1.1])


def ackley10(x: Point) -> float:
    """Ackley's function, with its minimum moved off the centre of the box."""
    z = np.asarray(x) - ACKLEY_SHIFT
    funnel = -20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
    return float(funnel - np.exp(np.mean(np.cos(2 * np.pi * z))) + 20 + math.e)


def mixed(x: Point) -> float:
    """A made-up training loss in which the best rate and depth depend on the choices."""
    rate, dropout, layers, width, optimiser, activation = x
    best_rate = (-1.5, -3.0, -2.5)[int(optimiser)]
    best_layers = (5, 3, 2, 6)[int(activation)]
    return (
        (0.4, 0.0, 0.2)[int(optimiser)]
        + (0.15, 0.3, 0.6, 0.0)[int(activation)]
        + 2 * (1 - math.exp(-0.5 * (math.log10(rate) - best_rate) ** 2))
        + 0.04 * (layers - best_layers) ** 2
        + ((width - 180) / 150) ** 2
        + 3 * (dropout - width / 600) ** 2
    )


def read_table(path: Path) -> list[list[str]]:
    """Read a CSV file's rows, the header first, without any first column that numbers them."""
    with path.open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.reader(table))
    numbers = {row[0] for row in rows[1:] if row[0].isdigit()}
    return [row[1:] for row in rows] if len(numbers) == len(rows) - 1 else rows


def measured(path: Path) -> Problem:
    """Load a table whose last column is to be maximised. A column of text is a choice."""
    *settings, results = zip(*read_table(path)[1:], strict=True)
    parameters, columns = [], []
    for cells in settings:
        try:
            values = [float(cell) for cell in cells]
            parameters.append(Parameter(min(values), max(values)))
        except ValueError:
            levels = list(dict.fromkeys(cells))
            values = [float(levels.index(cell)) for cell in cells]
            parameters.append(Parameter(0, len(levels) - 1, "choice"))
        columns.append(values)
    readings: dict[tuple[float, ...], list[float]] = defaultdict(list)
    for design, result in zip(zip(*columns, strict=True), results, strict=True):
        readings[design].append(-float(result))
    means = {design: float(np.mean(values)) for design, values in readings.items()}
    return Problem(parameters, lambda x: means[tuple(x)], min(means.values()), 0, dict(readings))


BUILT_IN = {
    "rosenbrock": Problem([Parameter(0, 1)] * 2, rosenbrock, 0, 0.02),
    "branin": Problem([Parameter(-5, 10), Parameter(0, 15)], branin, 0.397887357729738, 0.02),
    "hartmann6": Problem([Parameter(0, 1)] * 6, hartmann6, -3.32236801141551, 0.0025),
    "ackley10": Problem([Parameter(-5, 5)] * 10, ackley10, 0, 0.02),
    "mixed": Problem(
        [
            Parameter(1e-5, 1, log=True),
            Parameter(0, 0.8),
            Parameter(1, 8, "int"),
            Parameter(16, 256, "int"),
            Parameter(0, 2, "choice"),
            Parameter(0, 3, "choice"),
        ],
        mixed,
        0,
        0.0025,
    ),
}


def load(name: str) -> Problem:
    """Return a built-in problem, or the table at the path `name`."""
    return BUILT_IN.get(name) or measured(Path(name))
