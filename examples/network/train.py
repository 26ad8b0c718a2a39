"""Train a three-layer network and print its validation loss.

With no --housing it classifies the Wisconsin breast cancer data that ships with scikit-learn,
and prints the cross-entropy. With it, it predicts California house values, and prints the mean
squared error in units of their variance. It also logs the loss and the number of weights by name.
"""

import argparse
import csv
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

TARGET, TEXT = "median_house_value", "ocean_proximity"


@dataclass(frozen=True)
class Data:
    """A data set, and whether its targets are classes."""

    features: NDArray[np.float64]
    targets: NDArray[np.float64]
    classes: bool


def load(housing: Path | None) -> Data:
    """Read the housing table, with blank cells as NaN and text one-hot, or else the cancer data."""
    if housing is None:
        features, targets = load_breast_cancer(return_X_y=True)
        return Data(features, targets, classes=True)
    with housing.open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    places = sorted({row.get(TEXT, "") for row in rows})
    features = [
        [float(cell or "nan") for name, cell in row.items() if name not in (TARGET, TEXT)]
        + [float(row.get(TEXT, "") == place) for place in places]
        for row in rows
    ]
    return Data(np.array(features), scale([float(row[TARGET]) for row in rows]), classes=False)


def loss_and_weights(learning_rate: float, width: int, data: Data) -> tuple[float, int]:
    """Train on 70% of the rows, or 4,000 at the most, and score on the other 30%."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    train, held_out, train_targets, held_out_targets = train_test_split(
        data.features,
        data.targets,
        test_size=0.3,
        train_size=min(4000, int(0.7 * len(data.targets))),
        random_state=0,
    )
    network = (MLPClassifier if data.classes else MLPRegressor)(
        hidden_layer_sizes=(width, width),
        learning_rate_init=learning_rate,
        max_iter=30 if data.classes else 5,
        random_state=0,
    )
    model = make_pipeline(SimpleImputer(), StandardScaler(), network).fit(train, train_targets)
    weights = sum(layer.size for layer in network.coefs_ + network.intercepts_)
    if not data.classes:
        return float(mean_squared_error(held_out_targets, model.predict(held_out))), weights
    return float(log_loss(held_out_targets, model.predict_proba(held_out))), weights


def main() -> None:
    """Evaluate the point on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learning_rate", type=float)
    parser.add_argument("width", type=int)
    parser.add_argument("--housing", type=Path, help="the California housing table, as CSV")
    arguments = parser.parse_args()
    data = load(arguments.housing)
    loss, weights = loss_and_weights(arguments.learning_rate, arguments.width, data)
    print(f"validation loss: {loss}, weights: {weights}", file=sys.stderr)
    print(loss)


if __name__ == "__main__":
    main()
