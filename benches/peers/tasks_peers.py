"""Regret of BoTorch's `MultiTaskGP` on tables of tasks, as CSV on standard output.

It has the tasks and the warm-up of tasks.py, and sees every record. Each site takes the design with
its greatest expected improvement, and is scored by its best result, as results are exact.
"""

import argparse
import warnings
from pathlib import Path
from statistics import mean

import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.mlls import ExactMarginalLogLikelihood
from tasks import ALONE, ROUNDS, TABLES, Design, Draw, draw_of, study

DRAWS = 24


def encode(draw: Draw, site: int, designs: list[Design]) -> torch.Tensor:
    """Give each design's choices one-hot, and last the site."""

    def row(design: Design) -> list[int]:
        each = zip(design, draw.levels, strict=True)
        return [*(value == at for value, count in each for at in range(count)), site]

    return torch.tensor(list(map(row, designs)), dtype=torch.double)


def fit(model: MultiTaskGP) -> None:
    """Maximise BoTorch's default objective, but move length scales and noise by their logarithms.

    That changes neither a prior nor a bound, and converges in a tenth of the steps.
    """
    for module in list(model.modules()):
        for name in ["raw_lengthscale", "raw_noise"]:
            parameter = dict(module.named_parameters(recurse=False)).get(name)
            if parameter is not None:
                least = module.constraint_for_parameter_name(name).lower_bound
                constraint = GreaterThan(least, transform=torch.exp, inv_transform=torch.log)
                module.register_constraint(name, constraint)
                parameter.data = constraint.inverse_transform(parameter.data)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def regret(draw: Draw) -> float:
    """Run one study, and give the sites' mean regret."""
    torch.manual_seed(draw.number)
    _, evaluated = study(draw, ALONE)
    for _ in range(ROUNDS):
        inputs = torch.cat([encode(draw, site, own) for site, own in enumerate(evaluated)])
        results = [[draw.yields[site][at] for at in own] for site, own in enumerate(evaluated)]
        model = MultiTaskGP(inputs, torch.tensor(results).double().view(-1, 1), task_feature=-1)
        fit(model)
        for site, own in enumerate(evaluated):
            untried = [design for design in draw.yields[site] if design not in own]
            # Points that name their task have one output, which BoTorch has to be told.
            one_output = ScalarizedPosteriorTransform(torch.ones(1, dtype=torch.double))
            improvement = LogExpectedImprovement(model, max(results[site]), one_output)
            with torch.no_grad():
                values = improvement(encode(draw, site, untried).unsqueeze(1))
            own.append(untried[int(values.argmax())])
    return mean(min(draw.regret(site, at) for at in own) for site, own in enumerate(evaluated))


def main() -> None:
    """Run every draw on every table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of the tables of tasks")
    folder = parser.parse_args().folder
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("table,draw,regret")
    for name in TABLES:
        for number in range(1, DRAWS + 1):
            found = regret(draw_of(folder / f"{name}.csv", number))
            print(name, number, f"{found:.4f}", sep=",", flush=True)


if __name__ == "__main__":
    main()
