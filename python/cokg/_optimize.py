"""A whole study on this machine."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from cokg import _native
from cokg._answers import Answer, Record, read_answer
from cokg._convert import FilePath, Study, study_source
from cokg._evaluations import Evaluations, Objective
from cokg._privacy import Privacy, checked
from cokg._tables import Table, table_source


def optimize(
    objective: Objective | Sequence[Objective],
    study: Study,
    *,
    executor: Executor | None = None,
    state: FilePath | None = None,
    privacy: Privacy | None = None,
    related: Sequence[Table] = (),
) -> Answer:
    """Run a study's coordinator and all its sites on this machine, as `cokg run` does.

    Args:
        objective: Takes a dict of the active parameters, and returns a number, or a dict of them
            by outcome. An exception or NaN is a failed evaluation, and the study goes on. A list
            gives each site an objective of its own, and its length replaces the study's `agents`.
        study: The path of a study file, or a dict of the same keys. It makes
            agents * (warmup + rounds * batch) evaluations, which is 140 by default.
        executor: Evaluates all of a round's points at once. Without one, the objective is called in
            this thread, for one point after another.
        state: A folder for every site's records, so that the same call goes on after a stop.
        privacy: That of every site.
        related: Tables of past results, each from a similar objective, as `Site.import_table` takes
            them. They inform the model, and count in no answer.

    Raises:
        InputError: The study or an argument is wrong.
        CokgError: A site's evaluations keep failing, or the executor broke down.
    """
    evaluations = Evaluations(objective, executor)
    sites = None if callable(objective) else len(objective)
    is_list = isinstance(related, list | tuple)
    if not is_list or any(isinstance(table, Mapping | Record) for table in related):
        raise TypeError("`related` takes a list of tables, as in related=[frame]")
    job = _native.optimize(
        study_source(study),
        state,
        executor is not None,
        [table_source(table) for table in related],
        privacy=checked(privacy),
        sites=sites,
    )
    return read_answer(evaluations.serve(job), records=evaluations.records)
