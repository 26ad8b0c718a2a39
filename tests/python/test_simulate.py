import itertools

import cokg
import pandas as pd
import pytest
from studies import bowl, program_json, study


def test_it_gives_the_programs_figures(tmp_path):
    simulation = cokg.simulate("branin", seeds=2, settings={"rounds": 3}, strategies=["co-kg"])
    flags = ["--seeds=2", "--set=rounds=3", "--strategies=co-kg", "--out", tmp_path]
    (arm,) = program_json("cokg", "simulate", "--function=branin", *flags)["arms"]
    assert simulation.arms["co-kg"].regret == [at["mean"] for at in arm["regret"]]
    assert str(simulation) == (tmp_path / "summary.txt").read_text().rstrip()
    means = cokg.to_frame(simulation.runs).groupby("round")["regret"].mean()
    assert list(means) == pytest.approx(simulation.arms["co-kg"].regret)


def test_a_python_objective_is_compared_over_settings():
    simulation = cokg.simulate(bowl, study(), seeds=2, strategies="co-kg", vary={"agents": [1, 3]})
    assert len(simulation.arms) == 2
    assert simulation.optimum == pytest.approx(0, abs=1e-3)
    assert all(arm.regret[-1] < arm.regret[0] for arm in simulation.arms.values())


def test_a_frame_is_a_problem():
    table = pd.DataFrame(
        itertools.product([at / 10 for at in range(11)], repeat=2), columns=[*"xy"]
    )
    table["loss"] = bowl(table) + 1
    simulation = cokg.simulate(table, goal="minimize", seeds=2, settings={"rounds": 6})
    assert simulation.optimum == 1
    assert simulation.arms["co-kg"].regret[-1] == 0


def test_a_column_gives_each_site_its_rows():
    steps = [at / 10 for at in range(11)]
    table = pd.DataFrame(itertools.product("abc", steps, steps), columns=["lab", *"xy"])
    table["loss"] = bowl(table) + table["x"] * table["lab"].map({"a": 0, "b": 0.2, "c": -0.4})
    settings = {"agents": 3, "rounds": 3, "warmup": 2}
    simulation = cokg.simulate(
        table, goal="minimize", site_column="lab", seeds=2, strategies="co-kg", settings=settings
    )
    arm = simulation.arms["co-kg"]
    assert list(arm.sites) == ["a", "b", "c"]
    assert sum(arm.sites.values()) / 3 == pytest.approx(arm.own_regret[-1])
    assert {run.site for run in simulation.runs} == {None, "a", "b", "c"}


@pytest.mark.parametrize(
    ("problem", "options", "remedy"),
    [
        ("brannin", {}, "branin"),
        ("branin", {"seeds": 0}, "`seeds`"),
        ("branin", {"strategies": ["best"]}, "co-kg"),
        ("branin", {"settings": {"ruonds": 3}}, "`rounds`"),
        ("branin", {"goal": "up"}, "maximize"),
        (bowl, {}, "`study`"),
    ],
)
def test_bad_arguments_name_the_remedy(problem, options, remedy):
    with pytest.raises(cokg.InputError, match=remedy):
        cokg.simulate(problem, **options)
