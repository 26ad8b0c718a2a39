"""Collaborative Bayesian optimisation for sites that cannot pool their records.

- `optimize` runs a whole study on this machine.
- `Site` takes part in a study across organisations, which a `Coordinator` leads.
- `simulate` shows what collaboration would buy, and what `Privacy` would cost.
- `cokg.optuna.Sampler` does the first two for an Optuna script.
"""

import importlib
from typing import TYPE_CHECKING

from cokg._answers import Answer, FrontPoint, Prediction, Record, Trial
from cokg._coordinator import Coordinator, StudyStatus
from cokg._errors import CokgError, InputError
from cokg._native import VERSION as __version__
from cokg._optimize import optimize
from cokg._page import Page
from cokg._privacy import Audit, Disclosure, Finding, Privacy, Trade
from cokg._simulate import Arm, Score, Simulation, simulate
from cokg._site import Imported, Site, SiteStatus, Spent
from cokg._tables import to_frame

__all__ = [
    "Answer",
    "Arm",
    "Audit",
    "CokgError",
    "Coordinator",
    "Disclosure",
    "Finding",
    "FrontPoint",
    "Imported",
    "InputError",
    "Page",
    "Prediction",
    "Privacy",
    "Record",
    "Score",
    "Simulation",
    "Site",
    "SiteStatus",
    "Spent",
    "StudyStatus",
    "Trade",
    "Trial",
    "__version__",
    "optimize",
    "simulate",
    "to_frame",
]

if TYPE_CHECKING:
    from cokg import optuna as optuna
else:

    def __getattr__(name: str) -> object:
        # Optuna is optional, and slow to import.
        if name == "optuna":
            return importlib.import_module("cokg.optuna")
        raise AttributeError(f"module 'cokg' has no attribute {name!r}")
