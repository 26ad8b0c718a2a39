import json
import math
import os
import re
import subprocess

import base_images
import pytest
from conftest import ROOT, eventually, run

IMAGE, BUILD, RUNTIME = "cokg-test:app", "cokg-test:build", "cokg-test:runtime"
PROJECT = "cokgtest"
# These flags make the build one that `cargo test` has cached.
VARIABLES = {"BUILD_IMAGE": BUILD, "RUNTIME_IMAGE": RUNTIME, "CARGO_FLAGS": "--bins --tests"}


@pytest.fixture(scope="module", autouse=True)
def bases():
    base_images.make(BUILD, RUNTIME)
    subprocess.run(["docker", "rmi", "--force", IMAGE], capture_output=True)
    yield
    stages = run(
        "docker", "images", "--quiet", "--filter=dangling=true", f"--filter=since={RUNTIME}"
    )
    run("docker", "rmi", "--force", IMAGE, *stages.split(), BUILD, RUNTIME)


@pytest.fixture
def compose():
    has_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    program = ["docker", "compose"] if has_v2 else ["docker-compose"]

    def compose(*words, delay=0):
        variables = os.environ | VARIABLES | {"COKG_IMAGE": IMAGE, "COKG_DEMO_DELAY": str(delay)}
        return run(*program, "--project-name", PROJECT, *words, cwd=ROOT, env=variables)

    compose("down", "--volumes")
    yield compose
    compose("down", "--volumes", "--timeout", "1")


@pytest.fixture
def image(compose):
    if not run("docker", "images", "--quiet", IMAGE):
        compose("build")


def assert_good_answer(output):
    x1, x2 = map(float, re.findall(r"best +x1 = (\S+), x2 = (\S+)", output)[-1])
    assert math.dist((x1, x2), (0.7135, 0.4758)) < 0.06, output


def test_compose_up_ends_with_the_answer_and_keeps_sites_apart(compose):
    assert not run("docker", "images", "--quiet", IMAGE), "this test must be the first"
    assert_good_answer(compose("up"))
    for site in ("site-1", "site-2", "site-3", "site-4"):
        (found,) = json.loads(run("docker", "inspect", compose("ps", "-a", "-q", site).strip()))
        own = f"{PROJECT}_{site}"
        assert [mount["Name"] for mount in found["Mounts"]] == [own]
        assert list(found["NetworkSettings"]["Networks"]) == [own]
        assert json.loads(run("docker", "network", "inspect", own))[0]["Internal"]
        assert (found["Config"]["User"], found["State"]["ExitCode"]) == ("10001:10001", 0)


def test_the_study_survives_a_partition_a_kill_and_a_restart(compose, image):
    compose("up", "--no-build", "--detach", delay=0.5)
    names = ("coordinator", "site-1", "site-2")
    hub, cut, killed = (compose("ps", "-q", name).strip() for name in names)

    def status():
        return json.loads(
            run("docker", "exec", hub, "cokg-server", "status", "--state=.", "--json")
        )

    eventually(lambda: status()["round"] > 2)
    run("docker", "network", "disconnect", f"{PROJECT}_site-1", cut)
    run("docker", "kill", killed)
    reached = status()["round"]
    eventually(lambda: status()["round"] > reached + 2)
    run("docker", "restart", "--time", "0", hub)
    run("docker", "start", killed)
    run("docker", "network", "connect", f"{PROJECT}_site-1", cut)
    assert not status()["done"]

    assert run("docker", "wait", hub, killed).split() == ["0", "0"]
    assert_good_answer(run("docker", "logs", hub))
    assert_good_answer(run("docker", "logs", killed))


@pytest.mark.parametrize("side", ["site", "hub"])
def test_a_full_disk_gives_a_clear_error_and_loses_no_result(side, image):
    script = (ROOT / "tests/system/full_disk.sh").read_text()
    disks = [f"--tmpfs=/{name}:size=2m,mode=1777" for name in ("site", "hub", "notes")]
    output = run("docker", "run", "--rm", "--network=none", *disks, IMAGE, "sh", "-c", script, side)
    failure, answer, tried, stored = output.split("---\n")
    assert re.search("disk is full.*\nexit 1", failure), output
    assert json.loads(answer)["rounds"] == 20
    assert [float(value) for value in tried.split()] == [
        float(row.split(",")[2]) for row in stored.split()[1:]
    ]
