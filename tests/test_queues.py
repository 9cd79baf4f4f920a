"""Jobs of a queue, with small scripts in the place of SLURM's commands."""

import os

import psutil
import pytest

import knownbrain as kb
from knownbrain.core import queues
from knownbrain.core.cluster import run_tasks

LOOPBACK = next(n for n, own in psutil.net_if_addrs().items() if own[0].address == "127.0.0.1")
JOB = {"memory": "4GB", "cores": 2, "interface": LOOPBACK, "walltime": "01:00:00"}
REFUSE = "echo 'sbatch: error: invalid partition' >&2; exit 1"


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(queues, "_ASK_SECONDS", 0)

    def run(workers, **commands):
        for name, body in ({"scancel": "", "squeue": ""} | commands).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        cluster = kb.Cluster(queue="slurm", workers=workers, job=JOB)
        outcomes = run_tasks(abs, {"a": -1, "b": -2}, cluster, bytes_each=1, threads=None)
        return {outcome.key: outcome.value for outcome in outcomes}

    return run


def test_the_job_that_is_taken_does_the_work(slurm, tmp_path, caplog):
    first = 'mkdir taken 2>/dev/null && cp "$1" job && { bash job >log 2>&1 & echo 7; exit; }'
    assert slurm(2, sbatch=f"{first}\n{REFUSE}", squeue="echo 7") == {"a": 1, "b": 2}
    assert "did not take 1 of 2 jobs" in caplog.text
    script = (tmp_path / "job").read_text()
    assert "--cpus-per-task=2" in script
    assert "--dashboard-address 127.0.0.1:0" in script
    assert script.split("--nthreads")[-1].split()[0] == "1"


def test_refused_jobs_are_an_error(slurm):
    with pytest.raises(kb.InputError, match=r"2 of 2 jobs \(sbatch: error: invalid partition"):
        slurm(2, sbatch=REFUSE)


def test_jobs_that_have_ended_are_an_error(slurm):
    with pytest.raises(kb.KnownbrainError, match=r"All jobs have ended.*slurm-7\.out"):
        slurm(1, sbatch="echo 7", squeue="echo 77")


def test_a_queue_needs_an_interface():
    with pytest.raises(kb.InputError, match="interface"):
        kb.Cluster(queue="slurm", workers=3, job={"memory": "4GB"})
