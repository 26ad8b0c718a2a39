"""Other optimisers behind one interface. Each sees every record."""

import itertools
import warnings
from typing import Any, Protocol

import optuna
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from problems import Point, Problem

BATCH = 4

warnings.simplefilter("ignore")
optuna.logging.set_verbosity(optuna.logging.ERROR)


class Optimiser(Protocol):
    """Chooses a batch, then hears each result in the same order."""

    def ask(self, count: int = BATCH) -> list[Point]:
        """Choose the next batch."""

    def tell(self, point: Point, value: float) -> None:
        """Record one result."""


class Optuna:
    """An Optuna sampler, asked for a whole batch before any result comes back."""

    def __init__(self, problem: Problem, sampler: optuna.samplers.BaseSampler) -> None:
        self.study = optuna.create_study(sampler=sampler)
        self.running: list[optuna.Trial] = []
        self.space: dict[str, Any] = {}
        for index, p in enumerate(problem.parameters):
            low, high = int(p.low), int(p.high)
            if p.kind == "choice":
                axis: Any = optuna.distributions.CategoricalDistribution(range(high + 1))
            elif p.kind == "int":
                axis = optuna.distributions.IntDistribution(low, high)
            else:
                axis = optuna.distributions.FloatDistribution(p.low, p.high, log=p.log)
            self.space[f"x{index}"] = axis

    def ask(self, count: int = BATCH) -> list[Point]:
        """Choose the next batch."""
        self.running = [self.study.ask(self.space) for _ in range(count)]
        return [[trial.params[name] for name in self.space] for trial in self.running]

    def tell(self, point: Point, value: float) -> None:
        """Record one result, at the point that was really evaluated."""
        if self.running:
            self.study.tell(self.running.pop(0), state=optuna.trial.TrialState.FAIL)
        params = dict(zip(self.space, point, strict=True))
        trial = optuna.trial.create_trial(params=params, distributions=self.space, value=value)
        self.study.add_trial(trial)


class BoTorch:
    """BoTorch's default GP, with one-hot choices and whole numbers rounded afterwards."""

    def __init__(self, problem: Problem, kind: str = "botorch-qlognei") -> None:
        self.problem = problem
        self.kind = kind
        self.points: list[Point] = []
        self.values: list[float] = []

    def encode(self, points: list[Point]) -> torch.Tensor:
        """Scale points to the unit cube."""
        rows = []
        for point in points:
            row: list[float] = []
            for p, value in zip(self.problem.parameters, point, strict=True):
                if p.kind == "choice":
                    row += [float(value == level) for level in range(int(p.high) + 1)]
                else:
                    row.append(p.to_unit(value))
            rows.append(row)
        return torch.tensor(rows, dtype=torch.double)

    def decode(self, row: torch.Tensor) -> Point:
        """Return the point of the space that is closest to a row of features."""
        features = iter(row.tolist())
        point: list[float] = []
        for p in self.problem.parameters:
            if p.kind == "choice":
                levels = list(itertools.islice(features, int(p.high) + 1))
                point.append(levels.index(max(levels)))
            elif p.kind == "int":
                point.append(round(p.low + next(features) * (p.high - p.low)))
            else:
                point.append(p.from_unit(next(features)))
        return point

    def fit(self) -> SingleTaskGP:
        """Fit the GP to the negated results, since BoTorch maximises."""
        targets = -torch.tensor(self.values, dtype=torch.double).unsqueeze(-1)
        model = SingleTaskGP(self.encode(self.points), targets)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def recommend(self) -> Point:
        """Return the evaluated point with the best posterior mean."""
        mean = self.fit().posterior(self.encode(self.points)).mean
        return self.points[int(mean.argmax())]

    def ask(self, count: int = BATCH) -> list[Point]:
        """Choose the next batch. The lean kind is qLogNEI with a far shorter search."""
        model, seen = self.fit(), self.encode(self.points)
        restarts, raw_samples, iterations = 10, 512, 200
        if self.kind == "botorch-qkg":
            acquisition: Any = qKnowledgeGradient(model)
        elif self.kind == "botorch-lean":
            restarts, raw_samples, iterations = 4, 128, 25
            sampler = SobolQMCNormalSampler(torch.Size([128]))
            acquisition = qLogNoisyExpectedImprovement(model, seen, sampler)
        else:
            acquisition = qLogNoisyExpectedImprovement(model, seen)
        if self.problem.readings:
            designs = self.encode(list(self.problem.readings))
            batch, _ = optimize_acqf_discrete(acquisition, count, designs)
        else:
            bounds = torch.stack([torch.zeros_like(seen[0]), torch.ones_like(seen[0])])
            options = {"maxiter": iterations}
            batch, _ = optimize_acqf(acquisition, bounds, count, restarts, raw_samples, options)
        return [self.decode(row) for row in batch]

    def tell(self, point: Point, value: float) -> None:
        """Record one result."""
        self.points.append(point)
        self.values.append(value)


def create(name: str, problem: Problem, seed: int) -> Optimiser:
    """Build the optimiser called `name`."""
    torch.manual_seed(seed)
    if name == "optuna-gp":
        return Optuna(problem, optuna.samplers.GPSampler(seed=seed))
    if name == "optuna-tpe":
        tpe = optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
        return Optuna(problem, tpe)
    if name not in ("botorch-qlognei", "botorch-lean", "botorch-qkg"):
        raise SystemExit(f"no peer is called {name}")
    return BoTorch(problem, name)
