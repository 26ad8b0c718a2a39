import itertools
import logging
import math
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cokg
import numpy as np
import pytest
from studies import (
    CENTRE,
    SQUARE,
    TRADE_OFF,
    bowl,
    program_json,
    reaction,
    script,
    side_by_side,
    study,
)

SPAWN = multiprocessing.get_context("spawn")


def test_it_finds_the_optimum_in_the_callers_thread():
    threads = set()

    def objective(point):
        threads.add(threading.current_thread())
        return bowl(point)

    answer = cokg.optimize(objective, study(rounds=8))
    assert answer.best == pytest.approx(CENTRE, abs=0.02)
    assert answer.predicted == pytest.approx(bowl(answer.best), abs=1e-3)
    assert (answer.rounds, len(answer.records)) == (8, 2 * (5 + 8))
    assert all(record.result == bowl(record.point) for record in answer.records)
    assert threads == {threading.current_thread()}


def test_a_list_gives_each_site_its_own_objective_and_its_own_answer():
    places = {"site-1": 0.1, "site-2": 0.5, "site-3": 0.9}
    objectives = [lambda at, x=x: (at["x"] - x) ** 2 + at["y"] ** 2 for x in places.values()]
    answer = cokg.optimize(objectives, study(rounds=10))
    found = {site: own.best["x"] for site, own in answer.sites.items()}
    assert found == pytest.approx(places, abs=0.05)
    assert answer.best["x"] == pytest.approx(0.5, abs=0.1)
    assert "The sites differ" in answer.warnings[0]
    assert "For site-3:" in str(answer)
    with pytest.raises(cokg.InputError, match="from 1 to"):
        cokg.optimize([], study())
    with pytest.raises(TypeError, match="function of a point"):
        cokg.optimize([bowl, 3], study())


def test_related_tables_inform_the_study_and_count_in_no_answer(tmp_path):
    grid = [{"x": x / 4, "y": y / 4} for x in range(5) for y in range(5)]
    rows = [point | {"value": bowl(point) - 50} for point in grid]
    cokg.to_frame(rows).to_csv(tmp_path / "old.csv", index=False)
    keys = study(agents=1, rounds=6)
    for table in [rows, cokg.to_frame(rows), tmp_path / "old.csv"]:
        answer = cokg.optimize(bowl, keys, related=[table])
        assert answer.best == pytest.approx(CENTRE, abs=0.05)
        assert answer.predicted == pytest.approx(0, abs=0.01)
        assert (list(answer.sites), len(answer.records)) == (["site-1"], 5 + 6)
    for bare in [rows, cokg.to_frame(rows), "old.csv"]:
        with pytest.raises(TypeError, match="list of tables"):
            cokg.optimize(bowl, keys, related=bare)
    with pytest.raises(cokg.InputError, match=r"related\[1\]"):
        cokg.optimize(bowl, keys, related=[rows, [{"x": 0.1, "value": 3}]])


def test_a_file_a_dict_and_the_program_give_one_answer(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        'goal = "maximize"\nagents = 2\nrounds = 3\n'
        'parameter = [{ name = "x", type = "float", low = 0, high = 1 }]'
    )
    keys = study(goal="maximize", rounds=np.int64(3), parameter=tuple(SQUARE[:1]))
    from_file, from_dict = (cokg.optimize(lambda at: at["x"], source) for source in (path, keys))
    printed = program_json("cokg", "run", path, "--no-page", "--", "echo", "{x}")
    assert from_file == from_dict
    assert (from_file.best, from_file.predicted) == (printed["best"], printed["predicted"])


def test_an_executor_has_all_of_a_rounds_batches_at_once():
    together = threading.Barrier(2 * 3, timeout=60)

    def objective(point):
        together.wait()
        return bowl(point)

    with ThreadPoolExecutor(together.parties) as executor:
        answer = cokg.optimize(objective, study(batch=3, warmup=3), executor=executor)
    assert [record.result is not None for record in answer.records] == [True] * 30


def test_several_outcomes_give_a_feasible_front():
    def objective(point):
        return {**reaction(point), "operator": np.str_("b"), "curve": np.zeros(3)}

    answer = cokg.optimize(objective, study(outcome=TRADE_OFF, rounds=8, noise="none"))
    assert answer.feasible and len(answer.front) >= 5
    for entry in answer.front:
        truth = reaction(entry.point)
        assert truth["purity"] >= 95 - 1e-6
        predicted = {name: at.predicted for name, at in entry.outcomes.items()}
        assert predicted == pytest.approx(truth, abs=0.2)
    assert answer.predicted == answer.outcomes["yield"].predicted
    assert list(cokg.to_frame(answer.front))[:5] == ["x", "y", "yield", "cost", "purity"]


def test_values_keep_their_types_and_inactive_parameters_are_absent():
    parameters = [
        {"name": "optimizer", "type": "choice", "values": ["sgd", "adam"]},
        {"name": "momentum", "type": "float", "low": 0, "high": 1, "when": {"optimizer": ["sgd"]}},
        {"name": "layers", "type": "int", "low": 1, "high": 4},
        {"name": "bias", "type": "choice", "values": [True, False]},
    ]
    answer = cokg.optimize(
        lambda at: at.get("momentum", 0.5), study(parameter=parameters, rounds=8)
    )
    points = [record.point for record in answer.records]
    assert {(at["optimizer"], "momentum" in at) for at in points} == {
        ("sgd", True),
        ("adam", False),
    }
    assert {(type(at["layers"]), type(at["bias"])) for at in points} == {(int, bool)}
    assert answer.best["momentum"] < 0.1


def test_an_exception_is_a_failed_evaluation_with_its_traceback(caplog):
    def unstable(point):
        if point["x"] > 0.6:
            raise FloatingPointError("diverged")
        return math.nan if point["y"] < 0.2 else bowl(point)

    answer = cokg.optimize(unstable, study(rounds=8))
    failed = [record.point for record in answer.records if record.result is None]
    assert failed and all(at["x"] > 0.6 or at["y"] < 0.2 for at in failed)
    assert "in unstable" in caplog.text and "FloatingPointError: diverged" in caplog.text
    assert answer.best == pytest.approx(CENTRE, abs=0.05)


@pytest.mark.parametrize(
    ("objective", "cause"),
    [(lambda at: at["z"], KeyError), (lambda at: None, TypeError), (lambda at: "0.3", TypeError)],
)
def test_an_objective_that_never_works_stops_the_study_and_is_its_cause(objective, cause):
    with pytest.raises(cokg.CokgError, match="last 12 evaluations all failed") as raised:
        cokg.optimize(objective, study(rounds=30))
    assert isinstance(raised.value.__cause__, cause)


@pytest.mark.parametrize(
    ("objective", "remedy"),
    [(bowl, "return a dict with `yield`"), (lambda at: {"loss": 1}, "yield")],
)
def test_results_in_the_wrong_form_say_which_is_right(objective, remedy):
    with pytest.raises(cokg.CokgError, match=remedy):
        cokg.optimize(objective, study(outcome=TRADE_OFF, rounds=30))


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        (study(ruonds=3), "`rounds`"),
        (study(rounds=-1), "rounds"),
        (study(seed=2**70), "seed"),
        (study(name=object()), "text, a number"),
        (study(parameter=[{"name": "c", "type": "choice", "values": {"a", "b"}}]), "give a list"),
        (
            study(parameter=[{"name": "c", "type": "choice", "values": ["a", None]}]),
            "`values`: None",
        ),
        (study(parameter=[SQUARE[0] | {"high": math.nan}]), "`x`"),
        (study(parameter={"x": (0, 1)}), "a list of dicts"),
        ({"parameter": SQUARE}, "add it, as in goal"),
        ("missing.toml", "missing.toml"),
    ],
)
def test_a_bad_study_is_refused_with_its_remedy(source, remedy):
    with pytest.raises(cokg.InputError, match=remedy):
        cokg.optimize(bowl, source)


def test_progress_goes_to_logging_and_nothing_is_printed(caplog, capfd):
    with caplog.at_level(logging.INFO, "cokg"):
        cokg.optimize(bowl, study())
    assert any(line.name == "cokg" and "round" in line.message for line in caplog.records)
    assert capfd.readouterr() == ("", "")


def test_an_interrupted_study_goes_on_from_its_state(tmp_path):
    calls, made = itertools.count(1), []

    def objective(point):
        if next(calls) == 14:
            raise KeyboardInterrupt
        made.append(point)
        return bowl(point)

    with pytest.raises(KeyboardInterrupt):
        cokg.optimize(objective, study(), state=tmp_path)
    assert len(made) == 13
    assert cokg.optimize(objective, study(), state=tmp_path).rounds == 4
    assert len(made) == 2 * (5 + 4)


def test_sites_that_have_joined_go_on_when_agents_is_lowered(tmp_path):
    cokg.optimize(bowl, study(), state=tmp_path)
    (answer,) = side_by_side(lambda: cokg.optimize(bowl, study(agents=1, rounds=6), state=tmp_path))
    assert (answer.rounds, len(answer.records)) == (6, 2 * 2)
    assert len(cokg.Site(tmp_path / "site-2").records()) == 5 + 6


def test_an_outcome_under_another_key_is_warned_of(caplog):
    cokg.optimize(lambda at: {"yield": at["x"], "cost": 1, "pure": 99}, study(outcome=TRADE_OFF))
    assert "return it under the key `purity`" in caplog.text


def test_other_threads_run_while_rust_works_and_ctrl_c_stops_it():
    source = """
import cokg, threading
threading.Timer(1, lambda: print("at work", flush=True)).start()
cokg.simulate("hartmann6", seeds=1000, settings={"rounds": 1000})
"""
    with script(source) as endless:
        assert endless.stdout.readline() == "at work\n"
        endless.send_signal(signal.SIGINT)
        assert endless.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")


def die(_):
    os._exit(1)


def test_a_process_pool_that_breaks_blames_no_point_and_another_goes_on(tmp_path):
    with (
        ProcessPoolExecutor(2, SPAWN) as pool,
        pytest.raises(cokg.CokgError, match="start another"),
    ):
        cokg.optimize(die, study(), executor=pool, state=tmp_path)
    with ProcessPoolExecutor(2) as pool:
        with pytest.raises(cokg.CokgError, match=r"cannot run the objective.*lambda"):
            cokg.optimize(lambda _: 0, study(), executor=pool, state=tmp_path)
        answer = cokg.optimize(bowl, study(), executor=pool, state=tmp_path)
    assert [record.result is not None for record in answer.records] == [True] * 18


def fails_on_the_right(point):
    if point["x"] > 0.5:
        raise ValueError(threading.Lock())
    return bowl(point)


def test_a_workers_exception_is_shown_even_if_it_cannot_be_pickled(caplog):
    with ProcessPoolExecutor(2) as pool:
        records = cokg.optimize(fails_on_the_right, study(), executor=pool).records
    assert all((at.result is None) == (at.point["x"] > 0.5) for at in records)
    assert "in fails_on_the_right" in caplog.text


def test_workers_that_outlive_a_crash_do_not_hold_the_state(tmp_path):
    source = """
import cokg, os, studies, sys, time
from concurrent.futures import ProcessPoolExecutor
def objective(point):
    os.kill(os.getppid(), 9)
    print(os.getpid(), flush=True)
    time.sleep(600)
cokg.optimize(objective, studies.study(), executor=ProcessPoolExecutor(1), state=sys.argv[1])
"""
    with script(source, tmp_path) as crashing:
        orphan = int(crashing.stdout.readline())
    try:
        assert cokg.optimize(bowl, study(), state=tmp_path).rounds == 4
    finally:
        os.kill(orphan, signal.SIGKILL)


def test_a_fork_is_told_to_spawn_and_does_not_hang():
    cokg.optimize(bowl, study(rounds=1))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        error = pool.submit(cokg.optimize, bowl, study()).exception(60)
    assert isinstance(error, cokg.CokgError) and "spawn" in str(error)


def test_a_notebook_gets_the_page_and_names_stay_text():
    answer = cokg.optimize(bowl, study(name='"><script>alert(1)</script>'))
    shown = answer._repr_html_()
    assert shown.startswith("<iframe") and " sandbox " in shown and shown.count("<") == 2
    assert "<svg" in answer.page.html and "<script" not in answer.page.html
    assert "x = " in str(answer)
