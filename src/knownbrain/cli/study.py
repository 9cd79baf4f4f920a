"""`knownbrain study`"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import knownbrain as kb
from knownbrain.cli.cluster import TaskThreads
from knownbrain.cli.common import option
from knownbrain.cli.declared import DEBUG, FORCE, NO_REPORT, QUIET, SEED, command
from knownbrain.cli.summary import print_report
from knownbrain.core.errors import InputError, KnownbrainError
from knownbrain.core.options import SWITCH, Given, Option
from knownbrain.core.spelling import spelled
from knownbrain.runtime.cluster import Cluster, local_workers

_OWN = (
    Option(
        SWITCH,
        "Check the study file and every baseline, and estimate the time, disk and memory.",
        flag="--dry-run",
    ),
    replace(SEED, otherwise="the study file's"),
    replace(FORCE, help="Make every subject again, and do not resume."),
)


@command(_OWN, Cluster.options(), (NO_REPORT, QUIET, DEBUG))
def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study to simulate.")],
    output: Annotated[Path | None, option("DIR", "The BIDS folder.", "--output", "-o")] = None,
    threads: TaskThreads = None,
    *,
    given: Given,
) -> None:
    """Make a whole study as a blind BIDS data set. The same command resumes it.

    \b
      knownbrain study trial.toml --dry-run
      knownbrain study trial.toml -o trial
    """
    cluster = Cluster.from_given(given)
    options: Any = {"cluster": cluster, "seed": given.get("seed"), "force": "force" in given}
    if "dry_run" in given:
        _print_costs(kb.estimate_study(file, output, **options), cluster)
        return
    if output is None:
        raise InputError(
            f"Name the study's folder with {spelled('-o')}, or give {spelled('--dry-run')}."
        )
    no_report = "no_report" in given
    run = kb.run_study(file, output, threads=threads, report=not no_report, **options)
    truth = output / "derivatives" / "knownbrain"
    if "quiet" not in given:
        print(f"Made {run.made} subjects in {output}, and kept {run.kept} from before.")
        print(f"The ground truth is in {truth}. Leave that out for a blind test.")
        print_report(truth, no_report=no_report)
    if run.failed:
        raise KnownbrainError(
            f"{len(run.failed)} subjects failed; see {truth / 'failures.tsv'}. "
            "The same command tries them again."
        )


def _print_costs(costs: Any, place: Cluster) -> None:
    remote = place.queue or place.scheduler
    workers = (
        (place.workers or 1) if remote else local_workers(place, costs.subjects, costs.memory_bytes)
    )
    print(f"{costs.subjects:,} subjects and {costs.scans:,} scans. Expect, within a factor of two:")
    print(f"  time    {_duration(costs.core_seconds / workers + 5)} on {workers} workers")
    print(f"  disk    {_size(costs.disk_bytes)}")
    print(f"  memory  {_size(costs.memory_bytes)} for each worker")


def _duration(seconds: float) -> str:
    size, unit = next(
        p for p in ((3600, "hours"), (60, "minutes"), (1, "seconds")) if seconds >= 2 * p[0]
    )
    return f"{seconds / size:,.0f} {unit}"


def _size(count: float) -> str:
    size, unit = next(
        p for p in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")) if count >= p[0] or p[0] == 1e6
    )
    return f"{count / size:.1f} {unit}"
