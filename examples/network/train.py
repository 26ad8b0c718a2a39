"""Train a three-layer network and print its validation loss.

With no --housing it classifies the Wisconsin breast cancer data that ships with scikit-learn,
and prints the cross-entropy. With it, it predicts California house values, and prints the mean
squared error in units of their variance.
"""

import argparse
import csv
import warnings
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


def load_housing(path: Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read the table, with blank cells as NaN and its text column one-hot."""
    with path.open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    places = sorted({row.get(TEXT, "") for row in rows})
    features = [
        [float(cell or "nan") for name, cell in row.items() if name not in (TARGET, TEXT)]
        + [float(row.get(TEXT, "") == place) for place in places]
        for row in rows
    ]
    return np.array(features), scale([float(row[TARGET]) for row in rows])


def validation_loss(learning_rate: float, width: int, housing: Path | None) -> float:
    """Train on 70% of the rows, and score on the rest."""
    features, targets = load_housing(housing) if housing else load_breast_cancer(return_X_y=True)
    train, held_out, train_targets, held_out_targets = train_test_split(
        features, targets, test_size=0.3, random_state=0
    )
    network = (MLPRegressor if housing else MLPClassifier)(
        hidden_layer_sizes=(width, width),
        learning_rate_init=learning_rate,
        max_iter=5 if housing else 30,
        random_state=0,
    )
    model = make_pipeline(SimpleImputer(), StandardScaler(), network).fit(train, train_targets)
    if housing:
        return float(mean_squared_error(held_out_targets, model.predict(held_out)))
    return float(log_loss(held_out_targets, model.predict_proba(held_out)))


def main() -> None:
    """Evaluate the point on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learning_rate", type=float)
    parser.add_argument("width", type=int)
    parser.add_argument("--housing", type=Path, help="the California housing table, as CSV")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(validation_loss(arguments.learning_rate, arguments.width, arguments.housing))


if __name__ == "__main__":
    main()
