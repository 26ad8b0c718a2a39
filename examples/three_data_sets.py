"""Three teams tune one kind of classifier, each on a data set of its own."""

from collections.abc import Callable
from typing import Any

import cokg
from sklearn import datasets
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

# scikit-learn ships all three.
DATA = {
    "breast cancer": datasets.load_breast_cancer,
    "wine": datasets.load_wine,
    "iris": datasets.load_iris,
}
STUDY = {
    "goal": "maximize",
    "rounds": 8,
    "warmup": 3,
    "noise": "none",
    "objectives": "related",
    "parameter": [
        {"name": "C", "type": "float", "low": 1e-2, "high": 1e3, "log": True},
        {"name": "gamma", "type": "float", "low": 1e-4, "high": 10, "log": True},
    ],
}


def accuracy_on(name: str) -> Callable[[dict[str, Any]], float]:
    """Give one team's objective: the cross-validated accuracy of a support vector machine."""
    features, labels = DATA[name](return_X_y=True)

    def accuracy(point: dict[str, Any]) -> float:
        model = make_pipeline(StandardScaler(), SVC(**point))
        return float(cross_val_score(model, features, labels).mean())

    return accuracy


if __name__ == "__main__":
    answer = cokg.optimize([accuracy_on(name) for name in DATA], STUDY)
    for name, own in [*zip(DATA, answer.sites.values(), strict=True), ("all three", answer)]:
        settings = ", ".join(f"{key} = {value:.3g}" for key, value in own.best.items())
        print(f"{name}: {own.predicted:.3f} at {settings}")
