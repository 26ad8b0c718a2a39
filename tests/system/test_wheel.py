"""The package as a user gets it: in a new environment, outside the checkout, and with no Rust.

It is the wheel in `dist`, or whatever `COKG_INSTALL` names for pip, such as a `git+file://` URL.
`COKG_PYTHON` names another interpreter.
"""

import json
import os
import signal
import sys
from importlib.metadata import version

import pytest
from conftest import BOWL, ROOT, SQUARE, Lab, eventually, run

PYTHON_SITE = """
import cokg, json
with cokg.Site("python", kit="hub/python.kit") as site:
    while trials := site.ask():
        for trial in trials:
            site.tell(trial, (trial.point["x"] - 0.4) ** 2 + (trial.point["y"] - 0.4) ** 2)
    print(json.dumps({"best": site.answer.best, "evaluations": len(site.records())}))
"""
OPTUNA_SCRIPT = """
import cokg, json, optuna
def objective(trial):
    return (trial.suggest_float("x", 0, 1) - 0.4) ** 2 + (trial.suggest_float("y", 0, 1) - 0.4) ** 2
study = optuna.create_study(sampler=cokg.optuna.Sampler(state="script", kit="hub/script.kit"))
study.optimize(objective, n_trials=100)
print(json.dumps({"best": study.sampler.site.answer.best, "evaluations": len(study.trials)}))
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(os.environ.get("COKG_PYTHON", sys.executable), "-m", "venv", folder)
    (source,) = os.environ.get("COKG_INSTALL", "").split() or ROOT.glob("dist/cokg-*-abi3-*.whl")
    before = installed(folder)
    run(folder / "bin/pip", "install", source)
    assert installed(folder) == before | {"cokg"}
    return folder


def installed(folder):
    return {entry["name"] for entry in json.loads(run(folder / "bin/pip", "list", "--format=json"))}


@pytest.fixture
def lab(environment, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{environment}/bin:/usr/bin:/bin")
    with Lab(tmp_path) as lab:
        yield lab


def test_the_demo_runs(lab):
    answer = json.loads(lab.run("cokg", "demo", "--no-page", "--json"))
    assert answer["best"] == pytest.approx(answer["optimum"]["point"], abs=0.06)


def test_the_readmes_python_gives_a_result(lab):
    source = (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]
    assert len(source.splitlines()) <= 10
    best = lab.run("python", "-c", f"{source}import json\nprint(json.dumps(answer.best))")
    assert json.loads(best.splitlines()[-1]) == pytest.approx({"x": 0.3, "y": 2}, abs=0.01)


@pytest.mark.parametrize(("call", "package"), [("optuna", "optuna"), ("to_frame([])", "pandas")])
def test_what_needs_another_package_says_so(lab, call, package):
    failing = lab.start("python", "-c", f"import cokg; cokg.{call}")
    assert failing.logged(r"ImportError: .*`pip install (\w+)`") == package


def test_the_programs_keep_their_exit_statuses_and_ctrl_c(lab):
    assert lab.start("cokg", "check", "missing.toml").wait(60) == 2
    (lab.folder / "study.toml").write_text(f'goal = "minimize"\n{SQUARE}')
    slow = ["sh", "-c", "touch started; sleep 600"]
    study = lab.start("python", "-m", "cokg", "run", "study.toml", "--no-page", "--", *slow)
    eventually((lab.folder / "started").exists)
    study.send_signal(signal.SIGINT)
    assert study.wait(60) == 1


def test_a_python_site_an_optuna_script_and_a_rust_agent_share_a_study(lab):
    lab.run("pip", "install", f"optuna=={version('optuna')}")
    (lab.folder / "study.toml").write_text(f'goal = "minimize"\nagents = 3\nrounds = 8\n{SQUARE}')
    server = lab.serve("study.toml", ["python", "script", "rust"], "--exit-when-done", "--json")
    sites = [lab.start("python", "-c", source) for source in (PYTHON_SITE, OPTUNA_SCRIPT)]
    flags = ["--kit", "hub/rust.kit", "--state", "rust", "--json"]
    agent = lab.start(ROOT / "target/debug/cokg-agent", "run", *flags, "--", *BOWL)
    answer = json.loads(server.communicate(timeout=180)[0])
    assert answer["best"] == pytest.approx({"x": 0.4, "y": 0.4}, abs=0.03)
    assert json.loads(agent.communicate(timeout=60)[0]) == answer | {"own": answer}
    for site in sites:
        seen = json.loads(site.communicate(timeout=60)[0])
        assert seen == {"best": answer["best"], "evaluations": 13}
