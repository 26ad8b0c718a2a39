"""An Optuna study's trials, as the records of a study with one site."""

import logging
import math
import secrets
import threading
from typing import Any, TypeAlias

from optuna import Study
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.search_space import IntersectionSearchSpace
from optuna.trial import FrozenTrial, TrialState

from cokg import _native
from cokg._errors import InputError

Space: TypeAlias = dict[str, BaseDistribution]

_LOG = logging.getLogger("cokg.optuna")
# The candidates beside the points that were tried. Here those are all known, so few others will do.
_CANDIDATES = 32
# Trials of workers that crashed stay running for ever, so only the latest count.
_MOST_RUNNING = 64
# Stands for a constraint of minus infinity, which is met but has no place in a model.
_AMPLY_MET = -1.0


def _all_trials(study: Study) -> list[FrozenTrial]:
    # Under Hyperband the study's own method gives only one bracket's.
    return Study.get_trials(study, deepcopy=False)


def _parameter(name: str, distribution: BaseDistribution) -> dict[str, Any]:
    """Describe it as a study file does. A choice is its position, as Optuna's may be anything."""
    if isinstance(distribution, CategoricalDistribution):
        return {"name": name, "type": "choice", "values": list(range(len(distribution.choices)))}
    if not isinstance(distribution, FloatDistribution | IntDistribution):
        raise InputError("it is neither a float, an int nor a choice")
    kind = "int" if isinstance(distribution, IntDistribution) else "float"
    keys: dict[str, Any] = {"name": name, "type": kind, "log": distribution.log}
    keys |= {"low": float(distribution.low), "high": float(distribution.high)}
    has_step = distribution.step is not None and not distribution.log
    return keys | ({"step": float(distribution.step or 1)} if has_step else {})


def _point(space: Space, params: dict[str, Any]) -> list[float] | None:
    """Give a trial's point, unless it lacks a parameter or lies outside the space."""
    point = []
    for name, distribution in space.items():
        try:
            value = distribution.to_internal_repr(params[name])
        except (KeyError, ValueError):
            return None
        if not getattr(distribution, "low", value) <= value <= getattr(distribution, "high", value):
            return None
        point.append(float(value))
    return point


class _Model:
    """That of one space, with these constraints. Each group of them is one outcome."""

    def __init__(self, keys: dict[str, Any], space: Space, groups: list[list[str]]) -> None:
        self.keys, self.space, self.groups = keys, space, groups
        self._solo = _native.Solo(keys)
        self._told: set[int] = set()
        # The numbers of the trials that the model was given, in that order.
        self._given: list[int] = []
        self._questioned: set[int] = set()
        # A running trial has only the parameters that it has asked for so far.
        self._chosen: dict[int, dict[str, Any]] = {}

    def _results(self, trial: FrozenTrial) -> list[float]:
        if trial.state != TrialState.COMPLETE:
            return []
        stated = trial.constraints
        excesses = ([stated[name] for name in group if name in stated] for group in self.groups)
        worst = (max(excess, default=math.nan) for excess in excesses)
        results = [*trial.values, *(_AMPLY_MET if at == -math.inf else at for at in worst)]
        return [] if any(math.isinf(result) for result in results) else results

    def _name_wild_trials(self) -> None:
        wild = {self._given[position] for position in self._solo.questioned()}
        for number in sorted(wild - self._questioned):
            _LOG.warning(
                "the result of trial %d lies far from what the others imply. The sampler sets it "
                "aside until another trial bears it out, but Optuna still counts it",
                number,
            )
        self._questioned |= wild

    def sample(self, trials: list[FrozenTrial], number: int, round: int) -> dict[str, Any]:
        ended, running = [], []
        for trial in trials:
            if trial.number in self._told or trial.number == number:
                continue
            point = _point(self.space, self._chosen.get(trial.number, {}) | trial.params)
            if trial.state.is_finished():
                self._told.add(trial.number)
                self._chosen.pop(trial.number, None)
                if point:
                    ended.append((point, self._results(trial)))
                    self._given.append(trial.number)
            elif point and trial.state == TrialState.RUNNING:
                running.append(point)
        chosen = self._solo.next_point(ended, running[-_MOST_RUNNING:], round)
        self._name_wild_trials()
        if chosen is None:
            return {}
        pairs = zip(self.space.items(), chosen, strict=True)
        self._chosen[number] = {name: at.to_external_repr(value) for (name, at), value in pairs}
        return self._chosen[number].copy()


class Alone:
    """The sampler without a coordinator. All that it knows can be had again from the trials."""

    def __init__(self, seed: int | None, startup_trials: int, is_deterministic: bool) -> None:
        self._seed = secrets.randbits(32) if seed is None else int(seed) % 2**32
        self._startup_trials, self._is_deterministic = startup_trials, is_deterministic
        self._lock = threading.Lock()
        self._identity: object = None
        self._shared_by_all = IntersectionSearchSpace()
        self._model: _Model | None = None
        self._objections: dict[BaseDistribution, str | None] = {}
        self._warned: set[str] = set()

    def __reduce__(self) -> tuple[type["Alone"], tuple[int, int, bool]]:
        return Alone, (self._seed, self._startup_trials, self._is_deterministic)

    def _warn_once(self, what: str, why: str) -> None:
        if what not in self._warned:
            self._warned.add(what)
            _LOG.warning("the independent sampler has %s: %s", what, why)

    def _objection(self, distribution: BaseDistribution) -> str | None:
        if distribution not in self._objections:
            try:
                _native.Solo({"goal": "minimize", "parameter": [_parameter("x", distribution)]})
                self._objections[distribution] = None
            except InputError as error:
                self._objections[distribution] = str(error).removeprefix("parameter `x`: ")
        return self._objections[distribution]

    def search_space(self, study: Study) -> Space:
        """Give the parameters that all complete trials share, as far as cokg can model them."""
        with self._lock:
            # A study that is made anew may have the old one's name.
            identity = (study.study_name, [at.datetime_start for at in _all_trials(study)[:1]])
            if identity != self._identity:
                self._identity, self._model = identity, None
                self._shared_by_all = IntersectionSearchSpace()
            space: Space = {}
            for name, distribution in self._shared_by_all.calculate(study).items():
                if distribution.single():
                    continue
                too_many = f"cokg models at most {_native.MAX_PARAMETERS} parameters"
                is_full = len(space) == _native.MAX_PARAMETERS
                if objection := too_many if is_full else self._objection(distribution):
                    self._warn_once(f"`{name}`", objection)
                else:
                    space[name] = distribution
            return space

    def _keys(self, study: Study, space: Space, limits: int) -> dict[str, Any]:
        goals = enumerate(direction.name.lower() for direction in study.directions)
        return {
            "agents": 1,
            "seed": self._seed,
            "noise": "none" if self._is_deterministic else "learned",
            "candidates": {"adaptive": _CANDIDATES},
            "parameter": [_parameter(f"x{at}", kind) for at, kind in enumerate(space.values())],
            "outcome": [
                *({"name": f"goal{at}", "goal": goal} for at, goal in goals),
                *({"name": f"limit{at}", "at_most": 0} for at in range(limits)),
            ],
        }

    def sample(self, study: Study, trial: FrozenTrial, space: Space) -> dict[str, Any]:
        """Choose a trial's point. Nothing leaves it to the independent sampler."""
        with self._lock:
            trials = _all_trials(study)
            complete = [at for at in trials if at.state == TrialState.COMPLETE]
            if len(complete) < self._startup_trials:
                return {}
            constraints = sorted({name for at in complete for name in at.constraints})
            room = _native.MAX_OUTCOMES - len(study.directions)
            if room < bool(constraints):
                self._warn_once("this study", f"cokg has at most {_native.MAX_OUTCOMES} outcomes")
                return {}
            limits = min(room, len(constraints))
            groups = [constraints[at::limits] for at in range(limits)]
            keys, model = self._keys(study, space, limits), self._model
            if model is None or (model.keys, model.space, model.groups) != (keys, space, groups):
                model = self._model = _Model(keys, space, groups)
            round = max(1, trial.number - self._startup_trials + 1)
            try:
                return model.sample(trials, trial.number, round)
            except InputError as error:
                self._warn_once("this study", str(error))
                return {}
