"""The options that say where tasks run, which `study` and `score` share."""

import shlex
from typing import Annotated, Any

import knownbrain as kb
from knownbrain.cli.common import option
from knownbrain.core.errors import InputError

Workers = Annotated[
    int | None,
    option("N", "Local processes, or a queue's jobs. [default: as fit cores and memory]"),
]
Scheduler = Annotated[str | None, option("ADDRESS", "Use a running Dask scheduler.")]
Queue = Annotated[str | None, option("slurm|pbs|sge|lsf|...", "Submit jobs, with dask-jobqueue.")]
Job = Annotated[
    list[str] | None, option("KEY=VALUE", "For each job: memory, interface, cores, walltime, ...")
]
TaskThreads = Annotated[int | None, option("N", "For each task. [default: a share of the cores]")]
_LISTS = ("job_extra_directives", "job_script_prologue")


def from_options(given: dict[str, Any]) -> Any:
    job: dict[str, Any] = {}
    for text in given["job"] or ():
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--job {text}: Write it as KEY=VALUE, as in memory=4GB.")
        if (key := key.strip().replace("-", "_")) in _LISTS:
            job.setdefault(key, []).append(value)
        elif key == "worker_extra_args":
            job[key] = shlex.split(value)
        else:
            job[key] = int(value) if key == "cores" and value.isdecimal() else value
    return kb.Cluster(job=job, **{name: given[name] for name in ("workers", "scheduler", "queue")})
