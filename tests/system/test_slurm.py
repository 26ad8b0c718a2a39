"""A study through a real Slurm of one node, which these tests start in a scratch folder."""

import json
import os
import signal
import socket
import subprocess

import pytest
from conftest import SQUARE, eventually, run

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
MessageTimeout=60
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# It stays in the queue for as long as the file `hold` exists.
JOB = """
echo $SLURM_JOB_ID $1 $2 >> started
while [ -e hold ]; do sleep 0.1; done
awk "BEGIN { print ($1 - 0.4)^2 + ($2 - 0.4)^2 }"
"""


def free_ports():
    loopback = ("127.0.0.1", 0)
    with socket.create_server(loopback) as first, socket.create_server(loopback) as second:
        return [listener.getsockname()[1] for listener in (first, second)]


@pytest.fixture
def slurm(lab, monkeypatch):
    folder, host = lab.folder / "slurm", socket.gethostname().split(".")[0]
    (folder / "spool").mkdir(parents=True)
    settings = CONFIGURATION.format(host=host, ports=free_ports(), folder=folder)
    (folder / "slurm.conf").write_text(settings)
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    lab.start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    eventually((folder / "munge.socket").exists)
    lab.start("slurmctld", "-D")
    lab.start("slurmd", "-D")
    sinfo = ["sinfo", "--noheader", "--format=%t"]
    eventually(lambda: subprocess.run(sinfo, capture_output=True).stdout.strip() == b"idle")


def queue():
    return run("squeue", "--noheader", "--format=%i").split()


def test_a_study_runs_on_slurm_through_a_cancelled_job_and_a_stopped_agent(lab, slurm):
    (lab.folder / "study.toml").write_text(f'goal = "minimize"\nagents = 1\nrounds = 4\n{SQUARE}')
    (lab.folder / "job.sh").write_text(JOB)
    hold, log = lab.folder / "hold", lab.folder / "started"
    hold.touch()
    log.touch()
    lab.serve("study.toml", ["a"], "--no-page")
    agent = "cokg-agent run --kit hub/a.kit --state a --json --parallel 3 --retry-on 137,143"
    command = [*agent.split(), "--", "srun", "--ntasks=1", "sh", "job.sh", "{x}", "{y}"]

    def started(count):
        jobs = [line.split() for line in log.read_text().splitlines()]
        return jobs if len(jobs) >= count else None

    first = lab.start(*command)
    cancelled, *point = eventually(lambda: started(3))[0]
    run("scancel", cancelled)
    assert eventually(lambda: started(4))[3][1:] == point

    assert queue()
    first.send_signal(signal.SIGTERM)
    assert first.wait(60) == 1
    eventually(lambda: not queue())

    hold.unlink()
    answer = json.loads(lab.start(*command).communicate(timeout=300)[0])
    assert answer["rounds"] == 4
    for row in lab.run("cokg-agent", "export", "--state=a").splitlines()[1:]:
        x, y, value = map(float, row.split(","))
        assert value == pytest.approx((x - 0.4) ** 2 + (y - 0.4) ** 2, abs=1e-5)
    status = json.loads(lab.run("cokg-agent", "status", "--state=a", "--json"))
    assert (status["warmup"], status["assigned"], status["failed"]) == (5, 12, 0)
