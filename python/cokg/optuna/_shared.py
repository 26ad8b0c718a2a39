"""An Optuna script's trials, as the evaluations of one site."""

import contextlib
import math
import threading
import traceback
from collections.abc import Sequence
from typing import Any, NoReturn

from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

from cokg._answers import Trial
from cokg._convert import Point
from cokg._errors import InputError
from cokg._site import Site


def _same(given: object, asked: object) -> bool:
    if isinstance(given, float) and isinstance(asked, float):
        return math.isclose(given, asked, rel_tol=1e-12)
    return given == asked


def _was_interrupted() -> bool:
    """Say whether Ctrl-C ended the trial. Optuna calls that a failure, and only its loop knows."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    loops = (frame for frame in frames if frame.f_code.co_name == "_run_trial")
    return any(isinstance(loop.f_locals.get("func_err"), KeyboardInterrupt) for loop in loops)


class Shared:
    """Gives each of Optuna's trials one of the site's points, and tells what came of it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._changed = threading.Condition()
        # By the number of Optuna's trial: the site's, and the thread that asked.
        self._claims: dict[int, tuple[Trial, int]] = {}

    def __reduce__(self) -> NoReturn:
        raise TypeError("a site belongs to one process; make the sampler there, and use `n_jobs`")

    def point(self, study: Study, trial: FrozenTrial) -> Point:
        """Give a trial's point, once its round has come. After the last it is the answer."""
        with self._changed:
            while trial.number not in self._claims:
                in_hand = self._site.ask()
                self._check_goals(study)
                if not in_hand:
                    return answer.best if (answer := self._site.answer) else {}
                taken = {own.id for own, _ in self._claims.values()}
                threads = {thread for _, thread in self._claims.values()}
                if free := [own for own in in_hand if own.id not in taken]:
                    self._claims[trial.number] = (free[0], threading.get_ident())
                elif threads == {threading.get_ident()}:
                    raise InputError(
                        f"all {len(in_hand)} point(s) of this round have trials; tell those first, "
                        "or take more with Sampler(state=cokg.Site(..., count=N))"
                    )
                else:
                    self._changed.wait()
            return self._claims[trial.number][0].point

    def _check_goals(self, study: Study) -> None:
        shared = [goal for goal in self._site._goals().values() if goal]
        own = [direction.name.lower() for direction in study.directions]
        if shared and own != shared:
            raise InputError(
                f"the shared study's goals are {shared}, and Optuna's are {own}; use "
                f"optuna.create_study(directions={shared})"
            )

    def _release(self, trial: FrozenTrial) -> None:
        with self._changed:
            self._claims.pop(trial.number, None)
            self._changed.notify_all()

    def value(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """Give a shared parameter's value, if the script can take it."""
        value = self.point(study, trial)[name]
        with contextlib.suppress(TypeError, ValueError):
            internal = distribution.to_internal_repr(value)
            own = distribution.to_external_repr(internal)
            is_choice = isinstance(distribution, CategoricalDistribution)
            if is_choice or (own == value and distribution._contains(internal)):
                return own
        # The trial fails, and that says nothing against the point.
        self._release(trial)
        raise InputError(
            f"the shared study wants `{name}` = {value!r}, which {distribution} does not have; "
            "suggest it with the shared study's range"
        )

    def tell(self, study: Study, trial: FrozenTrial, values: Sequence[float] | None) -> None:
        """Tell a trial's result, or its failure, and stop Optuna once the shared study is done."""
        claim = self._claims.get(trial.number)
        try:
            if claim is not None:
                self._store(claim[0], trial, values)
        finally:
            self._release(trial)
        if claim is None and self._site.answer is None:
            return
        with self._changed:
            status = self._site.status()
            # Nothing is left but to wait for the answer, which no further trial would fetch.
            if not status.trials and status.finished_round >= status.rounds:
                self._site.ask()
        if self._site.answer is not None:
            # There is nothing to stop where the script asks and tells for itself.
            with contextlib.suppress(RuntimeError):
                study.stop()

    def _store(self, own: Trial, trial: FrozenTrial, values: Sequence[float] | None) -> None:
        unused = [name for name in own.point if name not in trial.params]
        used = {name: trial.params[name] for name in own.point if name in trial.params}
        actual = {name: at for name, at in used.items() if not _same(at, own.point[name])}
        if values is None:
            # One that was given other settings, or was stopped, says nothing against the point.
            if not actual and not _was_interrupted():
                self._site.tell(own, None)
            return
        if unused:
            raise InputError(
                f"the shared study has `{unused[0]}`, which this trial did not use; suggest it "
                "under that name. Its result was not told"
            )
        goals, objectives = self._site._goals(), iter(values)
        results = {name: next(objectives) for name, goal in goals.items() if goal}
        results |= {n: trial.user_attrs[n] for n in goals if n in trial.user_attrs and not goals[n]}
        if not results:
            raise InputError(f"the shared study has no goal; set the user attributes {list(goals)}")
        self._site.tell(own, results, actual=actual)
