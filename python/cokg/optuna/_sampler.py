"""The sampler, which passes each call to a model of its own, to a site, or to another sampler."""

from collections.abc import Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState

from cokg._convert import FilePath
from cokg._errors import InputError
from cokg._privacy import Privacy
from cokg._site import Site
from cokg.optuna._alone import Alone
from cokg.optuna._shared import Shared


class Sampler(BaseSampler):
    """A fast Gaussian-process sampler, or one site of a collaborative study.

    Alone, it models the parameters that all complete trials share, with up to eight objectives, and
    the constraints of `Trial.set_constraint`. It keeps away from trials that failed or were pruned,
    and takes running ones into account.

    With a `state`, each trial is a point from the coordinator, for the parameters that have the
    names of the shared study's. Optuna's objectives are that study's outcomes with goals, in order,
    and its other outcomes are the trial's user attributes of their names. `Study.optimize` ends
    when the shared study does.

    Args:
        state: A site's folder, or a `cokg.Site` that is open.
        kit: The file from the organiser; needed only the first time.
        privacy: That of the site.
        seed: Makes a run alone repeatable.
        independent_sampler: Samples whatever cokg does not; by default TPE.
        n_startup_trials: Alone, that sampler has all parameters until so many trials are complete.
        deterministic_objective: Alone, never repeat a point to learn of noise.
    """

    def __init__(
        self,
        *,
        state: FilePath | Site | None = None,
        kit: FilePath | None = None,
        privacy: Privacy | None = None,
        seed: int | None = None,
        independent_sampler: BaseSampler | None = None,
        n_startup_trials: int = 10,
        deterministic_objective: bool = False,
    ) -> None:
        if (state is None or isinstance(state, Site)) and (kit is not None or privacy is not None):
            raise InputError("`kit` and `privacy` need a folder as `state`, for the site's records")
        self._other = independent_sampler or TPESampler(seed=seed)
        self._alone = Alone(seed, n_startup_trials, deterministic_objective)
        if state is not None and not isinstance(state, Site):
            state = Site(state, kit, privacy=privacy)
        self.site: Site | None = state
        """The site, for its `answer`, its `audit` and the like; None when alone."""
        self._shared = None if self.site is None else Shared(self.site)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Give the parameters that are modelled together."""
        return {} if self._shared else self._alone.search_space(study)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Choose their values."""
        return self._alone.sample(study, trial, search_space) if search_space else {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Give a shared parameter's value, or else the other sampler's."""
        if self._shared and param_name in self._shared.point(study, trial):
            return self._shared.value(study, trial, param_name, param_distribution)
        return self._other.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Let the other sampler prepare."""
        self._other.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Tell the site, if there is one."""
        self._other.after_trial(study, trial, state, values)
        if self._shared:
            self._shared.tell(study, trial, values if state == TrialState.COMPLETE else None)

    def reseed_rng(self) -> None:
        """Reseed the other sampler. cokg's own randomness differs with each trial's number."""
        self._other.reseed_rng()
