import itertools
import math
import multiprocessing
import pickle
import signal
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cokg
import optuna
import pytest
from optuna.trial import TrialState
from studies import (
    CENTRE,
    TRADE_OFF,
    bowl,
    coordinator,
    lone_site,
    reaction,
    script,
    side_by_side,
    study,
)


def square(trial):
    return {name: trial.suggest_float(name, 0, 1) for name in "xy"}


def in_bowl(trial):
    return bowl(square(trial))


def optimized(objective, trials, directions=("minimize",), sampler=None, **options):
    sampler = sampler or cokg.optuna.Sampler(seed=1)
    own = optuna.create_study(directions=directions, sampler=sampler)
    own.optimize(objective, n_trials=trials, **options)
    return own


def test_it_models_every_kind_of_parameter():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        width = trial.suggest_int("width", 8, 128, step=8)
        penalty = trial.suggest_categorical("penalty", [None, "l1", 0.5])
        return -((math.log10(rate) + 4) ** 2) - ((width - 48) / 30) ** 2 - (penalty is not None)

    best = optimized(objective, 40, ["maximize"]).best_params
    assert best == {"rate": pytest.approx(1e-4, rel=0.2), "width": 48, "penalty": None}


def test_a_wild_trial_is_named_once_by_its_own_number(caplog):
    def objective(trial):
        value = in_bowl(trial)
        if trial.number == 3:
            raise optuna.TrialPruned
        return -999 if trial.number == 13 else value

    trials = optimized(objective, 20).trials
    assert trials[14].params == trials[13].params != trials[12].params
    [warning] = [record.message for record in caplog.records if record.name == "cokg.optuna"]
    assert warning.startswith("the result of trial 13 lies far")


def test_several_objectives_spread_along_the_front():
    def objective(trial):
        x, y = square(trial).values()
        return x, (1 + 9 * y) * (1 - math.sqrt(x / (1 + 9 * y)))

    front = optimized(objective, 35, ["minimize"] * 2).best_trials
    found = sorted([0, 1, *(at.params["x"] for at in front if at.params["y"] < 0.01)])
    assert max(high - low for low, high in itertools.pairwise(found)) < 0.2


@pytest.mark.parametrize("slack", [0, 10])
def test_the_best_trial_lies_on_the_constraint_that_binds(slack):
    def objective(trial):
        point = square(trial)
        trial.set_constraint("sum", point["x"] + point["y"] - 0.5)
        for at in range(slack):
            trial.set_constraint(f"slack {at}", -1 - at)
        return bowl(point)

    assert optimized(objective, 35).best_params == pytest.approx({"x": 0.1, "y": 0.4}, abs=0.03)


@pytest.mark.parametrize("ending", ["raise", "prune", "infinity"])
def test_it_keeps_away_from_where_trials_fail(ending):
    def objective(trial):
        point = square(trial)
        if point["x"] < 0.5:
            return bowl(point)
        if ending == "infinity":
            return math.inf
        raise optuna.TrialPruned if ending == "prune" else ArithmeticError

    own = optimized(objective, 50, catch=ArithmeticError)
    assert sum(trial.params["x"] >= 0.5 for trial in own.trials[-20:]) <= 2
    assert own.best_value < 1e-4


def test_running_trials_get_points_of_their_own():
    own = optimized(in_bowl, 12)
    asked = [tuple(square(own.ask()).values()) for _ in range(8)]
    assert len(set(asked)) == 8


def test_what_it_cannot_model_goes_to_the_other_sampler(caplog):
    class Lowest(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            asked.append((trial.number, name))
            return super().sample_independent(study, trial, name, distribution)

    def objective(trial):
        if trial.number % 2:
            trial.suggest_float("sometimes", 0, 1)
        return sum(trial.suggest_float(f"x{at:03}", 0, 1) for at in range(201))

    asked = []
    optimized(objective, 12, sampler=cokg.optuna.Sampler(independent_sampler=Lowest()))
    assert [name for number, name in asked if number == 11] == ["sometimes", "x200"]
    assert caplog.text.count("at most 200 parameters") == 1


def test_a_pickled_study_goes_on_with_what_it_knew():
    restored = pickle.loads(pickle.dumps(optimized(in_bowl, 25)))
    restored.optimize(in_bowl, n_trials=5)
    assert statistics.median(trial.value for trial in restored.trials[-5:]) < 1e-3


def test_a_new_sampler_for_each_trial_loses_nothing():
    own = optimized(in_bowl, 10)
    for _ in range(25):
        own.sampler = cokg.optuna.Sampler(seed=1)
        own.optimize(in_bowl, n_trials=1)
    assert own.best_value < 1e-5


def test_a_study_of_the_same_name_starts_afresh():
    sampler = cokg.optuna.Sampler(seed=1)
    for centre in (0.2, 0.8):
        own = optuna.create_study(study_name="same", sampler=sampler)
        own.optimize(lambda trial, at=centre: (trial.suggest_float("x", 0, 1) - at) ** 2, 25)
        assert own.best_value < 1e-6


def test_all_of_hyperbands_brackets_share_the_model():
    def objective(trial):
        trial.report(value := in_bowl(trial), 1)
        trial.should_prune()
        return value

    pruner = optuna.pruners.HyperbandPruner(max_resource=81)
    own = optuna.create_study(study_name="a", sampler=cokg.optuna.Sampler(seed=1), pruner=pruner)
    own.optimize(objective, n_trials=35)
    assert own.best_value < 1e-5


def test_a_constraint_of_minus_infinity_is_met():
    def objective(trial):
        trial.set_constraint("crash", -math.inf if square(trial)["x"] < 0.5 else 1)
        return in_bowl(trial)

    assert optimized(objective, 35).best_params == pytest.approx(CENTRE, abs=0.03)


def best_params(trials):
    return optimized(in_bowl, trials).best_params


def test_a_forked_worker_samples_as_its_parent_does():
    here = best_params(20)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(best_params, 20).result(60) == here


def test_a_script_is_one_site_and_its_own_parameters_stay_its_own(tmp_path):
    def objective(trial):
        trial.suggest_int("secret_setting", 1, 1000)
        return in_bowl(trial)

    with (
        coordinator(tmp_path, study(rounds=8)) as hub,
        cokg.Site(tmp_path / "b", hub.invite("b")) as other,
    ):
        sampler = cokg.optuna.Sampler(state=tmp_path / "a", kit=hub.invite("a"))
        own, answer = side_by_side(
            partial(optimized, objective, 1000, sampler=sampler), partial(other.run, bowl)
        )
    assert sampler.site.answer == answer and answer.best == pytest.approx(CENTRE, abs=0.03)
    told = [(at.point, at.result) for at in sampler.site.records()]
    assert told == [({name: at.params[name] for name in "xy"}, at.value) for at in own.trials]
    assert len(told) == 13 and len({at.params["secret_setting"] for at in own.trials}) > 1
    assert "secret_setting" not in (tmp_path / "a" / "sent.jsonl").read_text()


def test_threads_share_a_sites_batch(tmp_path):
    with lone_site(tmp_path, study(batch=2, warmup=4)) as site:
        own = optimized(in_bowl, 100, sampler=cokg.optuna.Sampler(state=site), n_jobs=3)
        assert site.answer and len(site.records()) == 4 + 4 * 2
    assert len(own.get_trials(states=[TrialState.COMPLETE])) == 4 + 4 * 2


def test_a_site_tells_objectives_and_attributes_as_outcomes(tmp_path):
    def objective(trial):
        results = reaction(square(trial))
        trial.set_user_attr("purity", results["purity"])
        return results["yield"], results["cost"]

    with lone_site(tmp_path, study(outcome=TRADE_OFF)) as site:
        optimized(objective, 100, ["maximize", "minimize"], cokg.optuna.Sampler(state=site))
        assert [at.result == reaction(at.point) for at in site.records()] == [True] * 9


@pytest.mark.parametrize(
    ("objective", "direction", "remedy"),
    [
        (in_bowl, "maximize", r"directions=\['minimize'\]"),
        (lambda trial: trial.suggest_float("x", 2, 3), "minimize", "shared study's range"),
        (lambda trial: trial.suggest_float("x", 0, 1), "minimize", "`y`"),
    ],
)
def test_a_script_for_another_study_is_refused_and_tells_nothing(
    tmp_path, objective, direction, remedy
):
    with lone_site(tmp_path) as site:
        with pytest.raises(cokg.InputError, match=remedy):
            optimized(objective, 3, [direction], cokg.optuna.Sampler(state=site))
        assert site.records() == []


def test_a_failed_trial_is_a_failure_but_ctrl_c_is_none(tmp_path):
    def raising(error):
        def objective(trial):
            square(trial)
            raise error

        return objective

    with lone_site(tmp_path) as site:
        sampler, (first,) = cokg.optuna.Sampler(state=site), site.ask()
        with pytest.raises(KeyboardInterrupt):
            optimized(raising(KeyboardInterrupt), 1, sampler=sampler)
        assert site.records() == []
        optimized(raising(ArithmeticError), 1, sampler=sampler, catch=ArithmeticError)
        assert [(at.point, at.result) for at in site.records()] == [(first.point, None)]


def test_an_enqueued_trial_becomes_a_record_and_a_finished_study_spends_no_more(tmp_path):
    with lone_site(tmp_path) as site:
        own = optuna.create_study(sampler=cokg.optuna.Sampler(state=site))
        own.enqueue_trial(CENTRE | {"value": 7})
        own.optimize(lambda trial: 0 * trial.suggest_int("value", 0, 9) + in_bowl(trial))
        assert site.records()[0] == cokg.Record(CENTRE, 0, None, "imported")
        own.optimize(in_bowl, n_trials=5)
        assert [at.state for at in own.trials[len(site.records()) :]] == [TrialState.PRUNED]
        again = optimized(in_bowl, 5, sampler=own.sampler)
        assert [at.params for at in again.trials] == [site.answer.best]


def test_a_script_that_never_works_comes_to_an_end(tmp_path, caplog):
    with lone_site(tmp_path) as site:
        sampler = cokg.optuna.Sampler(state=site)
        own = optimized(lambda trial: in_bowl(trial) * math.nan, 100, sampler=sampler)
    assert len(own.trials) == 12 and "mend the objective" in caplog.text


def test_ctrl_c_while_a_result_is_told_is_still_ctrl_c(tmp_path):
    class Interrupted(cokg.Site):
        def status(self):
            raise KeyboardInterrupt

    with (
        coordinator(tmp_path, study()) as hub,
        Interrupted(tmp_path / "a", hub.invite("a")) as site,
    ):
        with pytest.raises(KeyboardInterrupt):
            optimized(in_bowl, 5, sampler=cokg.optuna.Sampler(state=site))
        assert len(site.records()) == 1


def test_a_point_fails_only_if_the_trial_tried_it(tmp_path):
    def gives_up_at_once(trial):
        trial.suggest_int("own", 1, 9)
        raise optuna.TrialPruned

    def gives_up_later(trial):
        square(trial)
        raise optuna.TrialPruned

    with lone_site(tmp_path) as site:
        own = optimized(gives_up_at_once, 2, sampler=cokg.optuna.Sampler(state=site))
        (first,) = site.ask()
        own.enqueue_trial({"y": 0.5})
        own.optimize(gives_up_later, n_trials=1)
        assert own.trials[-1].params == first.point | {"y": 0.5}
        assert site.records() == [] and first not in site.ask()


def test_ctrl_c_stops_threads_that_wait_for_another_site(tmp_path):
    source = """
import cokg, logging, optuna, sys
logging.basicConfig(level="INFO")
study = optuna.create_study(sampler=cokg.optuna.Sampler(state=sys.argv[1], kit=sys.argv[2]))
study.optimize(lambda trial: sum(trial.suggest_float(name, 0, 1) for name in "xy"), n_jobs=3)
"""
    with (
        coordinator(tmp_path, study()) as hub,
        script(source, tmp_path / "a", hub.invite("a")) as a,
    ):
        assert any("is waiting for 1 site" in line for line in a.stderr)
        a.send_signal(signal.SIGINT)
        assert a.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
