"""A study on a real Dask cluster of processes."""

import os
import signal
import time

import cokg
import pytest
from distributed import Client, LocalCluster

STUDY = {
    "goal": "minimize",
    "agents": 2,
    "batch": 2,
    "warmup": 4,
    "rounds": 6,
    "parameter": [{"name": name, "type": "float", "low": 0, "high": 1} for name in "xy"],
}
EVALUATIONS = 2 * (4 + 6 * 2)


def test_a_study_loses_a_worker_and_no_result(tmp_path):
    log, victim = tmp_path / "evaluations", tmp_path / "victim"

    def objective(point):
        with log.open("a") as lines:
            lines.write(f"{os.getpid()}\n")
        if len(log.read_text().split()) > EVALUATIONS // 2:
            try:
                victim.symlink_to(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        time.sleep(0.05)
        return (point["x"] - 0.4) ** 2 + (point["y"] - 0.4) ** 2

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        answer = cokg.optimize(objective, STUDY, executor=client.get_executor())

    workers = log.read_text().split()
    assert str(victim.readlink()) in workers and str(os.getpid()) not in workers
    assert len(workers) > EVALUATIONS and len(set(workers)) >= 2
    assert [record.result is not None for record in answer.records] == [True] * EVALUATIONS
    assert answer.best == pytest.approx({"x": 0.4, "y": 0.4}, abs=0.05)
