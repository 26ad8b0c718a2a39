"""Problems with several goals or with limits, from BoTorch and from COCO's `bbob-biobj`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cocoex
import torch
from botorch import test_functions
from botorch.test_functions import synthetic
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning

# Every tenth function of the suite's 55.
BIOBJ = [f"biobj-{number}" for number in range(1, 56, 10)]
FRONTS = ["branin-currin", "zdt1", "dtlz2", *BIOBJ]
LIMITED = ["gramacy", "welded-beam", "hartmann6-norm"]

Point = Sequence[float]


@dataclass(frozen=True)
class Problem:
    """Its first outcomes are minimised, and each of the rest must be at most 0."""

    bounds: list[tuple[float, float]]
    outcomes: Callable[[Point], list[float]]
    goals: int
    limits: int
    # With several goals, the point that hypervolume is measured from. With one, its least value.
    reference: list[float]

    def score(self, points: Sequence[Point]) -> float:
        """Give the hypervolume of the points, or the regret of the best that meets the limits."""
        rows = [self.outcomes(point) for point in points]
        rows = [row[: self.goals] for row in rows if max(row[self.goals :], default=0) <= 0]
        if self.goals == 1:
            return min((row[0] for row in rows), default=float("inf")) - self.reference[0]
        corner, values = (-torch.tensor(at, dtype=torch.double) for at in (self.reference, rows))
        return float(DominatedPartitioning(corner, values).compute_hypervolume())


def from_botorch(function: Any) -> Problem:
    """Wrap a test function, with its own reference point or optimum."""
    limits = getattr(function, "num_constraints", 0)
    bounds = function.bounds

    def outcomes(point: Point) -> list[float]:
        row = torch.tensor([point], dtype=torch.double).clamp(bounds[0], bounds[1])
        slack = function.evaluate_slack_true(row).flatten().tolist() if limits else []
        return [*function.evaluate_true(row).flatten().tolist(), *(-each for each in slack)]

    reference = (
        function.ref_point.tolist() if function.num_objectives > 1 else [function.optimal_value]
    )
    return Problem(
        [tuple(pair) for pair in bounds.T.tolist()], outcomes, len(reference), limits, reference
    )


def from_coco(number: int) -> Problem:
    """Wrap the first instance in five dimensions. Its reference is the nadir, as in COCO."""
    suite = cocoex.Suite("bbob-biobj", "", f"dimensions:5 function_indices:{number}")
    function = suite.get_problem(0)
    nadir = [float(value) for value in function.largest_fvalues_of_interest]
    return Problem([(-5, 5)] * 5, lambda x: [float(y) for y in function(x)], 2, 0, nadir)


def load(name: str) -> Problem:
    """Build the problem called `name`."""
    if name.startswith("biobj-"):
        return from_coco(int(name.removeprefix("biobj-")))
    functions = {
        "branin-currin": test_functions.BraninCurrin,
        "zdt1": lambda: test_functions.ZDT1(dim=5),
        "dtlz2": lambda: test_functions.DTLZ2(dim=6, num_objectives=3),
        "gramacy": synthetic.ConstrainedGramacy,
        "welded-beam": synthetic.WeldedBeamSO,
        "hartmann6-norm": synthetic.ConstrainedHartmann,
        # These are for trying out a change, so that the others stay a fair test.
        "vehicle-safety": test_functions.VehicleSafety,
        "zdt3": lambda: test_functions.ZDT3(dim=4),
        "spring": synthetic.TensionCompressionString,
        "pressure-vessel": synthetic.PressureVessel,
        "disc-brake": test_functions.multi_objective.DiscBrake,
        "dtlz2-four": lambda: test_functions.DTLZ2(dim=5, num_objectives=4),
        "keane": lambda: synthetic.KeaneBumpFunction(dim=2),
    }
    return from_botorch(functions[name]())
