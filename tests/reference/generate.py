"""Write the values that the numerical tests compare with, from scikit-learn, POT, SciPy, BoTorch.

The tests read the JSON files beside this script, so they run without Python.
"""

import json
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import ot
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.testing import MockModel, MockPosterior
from numpy.typing import NDArray
from scipy import integrate, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

Array: TypeAlias = NDArray[np.float64]

LENGTH_SCALES, VARIANCE, NOISE = [0.35, 0.6], 1.7, 0.03
# A constant kernel this large stands for a flat prior on the mean.
FLAT = 1e6


def regression(family: str, rng: np.random.Generator) -> dict[str, Any]:
    """Condition a GP with fixed hyperparameters, and differentiate its likelihood."""
    points, candidates = rng.random((12, 2)), rng.random((9, 2))
    values = np.sin(5 * points[:, 0]) + points[:, 1] + 0.1 * rng.normal(size=12)
    shape = Matern(LENGTH_SCALES, nu=2.5) if family == "matern52" else RBF(LENGTH_SCALES)
    signal = shape * ConstantKernel(VARIANCE)
    fixed = GaussianProcessRegressor(signal, alpha=NOISE, optimizer=None).fit(points, values)
    mean, covariance = fixed.predict(candidates, return_cov=True)
    whole = signal + WhiteKernel(NOISE) + ConstantKernel(FLAT, "fixed")
    free = GaussianProcessRegressor(whole, alpha=0, optimizer=None).fit(points, values)
    likelihood, gradient = free.log_marginal_likelihood(free.kernel_.theta, eval_gradient=True)
    return {
        "family": family,
        "hyperparameters": [*LENGTH_SCALES, VARIANCE, NOISE],
        "points": points.tolist(),
        "values": values.tolist(),
        "candidates": candidates.tolist(),
        "mean": mean.tolist(),
        "covariance": covariance.ravel().tolist(),
        "likelihood": likelihood + (np.log(FLAT) + len(values) * np.log(2 * np.pi)) / 2,
        "gradient": gradient.tolist(),
    }


def posterior(candidates: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Give the posterior of a site with a few random records."""
    points = rng.random((5, 2))
    model = GaussianProcessRegressor(Matern(0.4, nu=2.5), alpha=NOISE, optimizer=None)
    mean, covariance = model.fit(points, rng.normal(size=5)).predict(candidates, return_cov=True)
    return mean, covariance


def barycenter(rng: np.random.Generator) -> dict[str, Any]:
    """Average three posteriors with POT."""
    candidates, weights = rng.random((12, 2)), np.array([0.5, 0.3, 0.2])
    sites = [posterior(candidates, rng) for _ in weights]
    means, covariances = (np.array(part) for part in zip(*sites, strict=True))
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(
        means, covariances, weights, eps=1e-12
    )
    return {
        "weights": weights.tolist(),
        "means": means.tolist(),
        "covariances": covariances.reshape(len(weights), -1).tolist(),
        "mean": mean.tolist(),
        "covariance": covariance.ravel().tolist(),
    }


def knowledge_gradient(rng: np.random.Generator) -> dict[str, Any]:
    """Integrate the knowledge gradient of each candidate numerically."""
    mean, covariance = posterior(rng.random((12, 2)), rng)

    def gain(column: Array, variance: float) -> float:
        slopes = column / np.sqrt(variance + NOISE)
        grid = np.linspace(-12, 12, 400_001)
        highest = (mean[:, None] + slopes[:, None] * grid).max(axis=0) - mean.max()
        return float(integrate.simpson(highest * stats.norm.pdf(grid), x=grid))

    return {
        "mean": mean.tolist(),
        "covariance": covariance.ravel().tolist(),
        "noise": NOISE,
        "gains": [gain(column, column[index]) for index, column in enumerate(covariance)],
    }


def hypervolume(goals: int, rng: np.random.Generator) -> dict[str, Any]:
    """Give the hypervolume of some points above the origin, and its expected improvement."""
    points = rng.random((12, goals)) - 0.1
    means, variances = rng.random((6, goals)), 0.1 * rng.random((6, goals))
    origin = torch.zeros(goals, dtype=torch.double)
    partitioning = FastNondominatedPartitioning(origin, torch.tensor(points))
    posterior = MockPosterior(torch.tensor(means[:, None]), torch.tensor(variances[:, None]))
    acquisition = ExpectedHypervolumeImprovement(MockModel(posterior), [0.0] * goals, partitioning)
    return {
        "points": points.tolist(),
        "hypervolume": float(partitioning.compute_hypervolume()),
        "moments": np.stack([means, variances], axis=-1).tolist(),
        "gains": acquisition(torch.zeros(6, 1, 1, dtype=torch.double)).tolist(),
    }


def main() -> None:
    """Write each file."""
    rng = np.random.default_rng(1)
    files = {
        "regression": [regression(family, rng) for family in ("matern52", "rbf")],
        "barycenter": barycenter(rng),
        "knowledge_gradient": knowledge_gradient(rng),
        "hypervolume": [hypervolume(goals, rng) for goals in (2, 3, 4)],
    }
    for name, content in files.items():
        Path(__file__).with_name(f"{name}.json").write_text(json.dumps(content) + "\n")


if __name__ == "__main__":
    main()
