"""An Optuna script's trials, as the evaluations of one site."""

import contextlib
import logging
import math
import threading
from collections.abc import Sequence
from typing import Any

from optuna import Study, TrialPruned
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from cokg._answers import Record, Trial
from cokg._convert import Point
from cokg._errors import InputError
from cokg._site import Site
from cokg.optuna import _interrupts

_LOG = logging.getLogger("cokg.optuna")
# As for an agent.
_MOST_FAILURES = 12


def _same(given: object, asked: object) -> bool:
    if isinstance(given, float) and isinstance(asked, float):
        return math.isclose(given, asked, rel_tol=1e-12)
    return given == asked


class Shared:
    """Gives each of Optuna's trials one of the site's points, and tells what came of it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._changed = threading.Condition()
        # By the number of Optuna's trial: the site's, and the thread that asked.
        self._claims: dict[int, tuple[Trial, int]] = {}

    def _ask(self) -> list[Trial]:
        return self._site._ask(wait=True, meanwhile=_interrupts.follow_main_thread)

    def point(self, study: Study, trial: FrozenTrial) -> Point:
        """Give a trial's point, once its round has come."""
        with self._changed:
            while trial.number not in self._claims:
                self._check_goals(study)
                in_hand = self._ask()
                taken = {own.id for own, _ in self._claims.values()}
                threads = {thread for _, thread in self._claims.values()}
                if not in_hand:
                    return self._point_after_the_end(study)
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

    def _point_after_the_end(self, study: Study) -> Point:
        """Spend nothing more, unless the script would otherwise be left with no best trial."""
        answer = self._site.answer
        if answer is None or Study.get_trials(study, False, [TrialState.COMPLETE]):
            raise TrialPruned("The shared study is done; see `sampler.site.answer`.")
        return answer.best

    def _check_goals(self, study: Study) -> None:
        outline = self._site._outline(_interrupts.follow_main_thread)
        shared = [goal for goal in outline.goals.values() if goal]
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
        try:
            self._tell(study, trial, values)
            if self._site.answer is not None or (values is None and self._never_works()):
                # There is nothing to stop where the script asks and tells for itself.
                with contextlib.suppress(RuntimeError):
                    study.stop()
        except KeyboardInterrupt:
            raise _interrupts.Interrupted from None

    def _never_works(self) -> bool:
        """A warm-up goes on until it has a result. Later failures, often pruned, use up rounds."""
        records = self._site.records()
        if len(records) < _MOST_FAILURES or any(at.result is not None for at in records):
            return False
        _LOG.error("all %d trials failed or were pruned; mend the objective", len(records))
        return True

    def _tell(self, study: Study, trial: FrozenTrial, values: Sequence[float] | None) -> None:
        claim = self._claims.get(trial.number)
        if claim is None:
            if values is not None and self._site.answer is None:
                self._import(study, trial, values)
            return
        try:
            self._store(claim[0], trial, values)
        finally:
            self._release(trial)
        with self._changed:
            status = self._site.status()
            # Nothing is left but to wait for the answer, which no further trial would fetch.
            if not status.trials and status.finished_round >= status.rounds:
                self._ask()

    def _store(self, own: Trial, trial: FrozenTrial, values: Sequence[float] | None) -> None:
        unused = [name for name in own.point if name not in trial.params]
        used = {name: trial.params[name] for name in own.point if name in trial.params}
        actual = {name: at for name, at in used.items() if not _same(at, own.point[name])}
        if values is not None and unused:
            raise InputError(
                f"the shared study has `{unused[0]}`, which this trial did not use; suggest it "
                "under that name. Its result was not told"
            )
        if values is not None:
            self._site.tell(own, self._results(trial, values), actual=actual)
        elif used and not _interrupts.ended_this_trial():
            # A failure with other settings says nothing against the point.
            if actual:
                self._site.drop(own)
            else:
                self._site.tell(own, None)

    def _import(self, study: Study, trial: FrozenTrial, values: Sequence[float]) -> None:
        """Keep the result of a trial that asked for no point, such as one that was enqueued."""
        self._check_goals(study)
        names = self._site._outline().parameters
        point = {name: trial.params[name] for name in names if name in trial.params}
        try:
            self._site.import_table([Record(point, self._results(trial, values))])
        except InputError as error:
            _LOG.warning("the shared study cannot use trial %d: %s", trial.number, error)

    def _results(self, trial: FrozenTrial, values: Sequence[float]) -> dict[str, float]:
        goals, objectives = self._site._outline().goals, iter(values)
        results = {name: next(objectives) for name, goal in goals.items() if goal}
        results |= {n: trial.user_attrs[n] for n in goals if n in trial.user_attrs and not goals[n]}
        if not results:
            raise InputError(f"the shared study has no goal; set the user attributes {list(goals)}")
        return results
