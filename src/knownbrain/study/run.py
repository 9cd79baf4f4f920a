"""The recipe of `knownbrain study`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from knownbrain.core.errors import InputError, blame
from knownbrain.core.options import SEED
from knownbrain.results.studies import StudyLayout
from knownbrain.runtime.cluster import Cluster, Outcome, as_cluster, run_tasks
from knownbrain.runtime.notices import WarningText, notify, progress
from knownbrain.runtime.queues import check_job
from knownbrain.study.checks import check_all, check_blinding, check_groups, tell_choices
from knownbrain.study.costs import Costs, costs_of
from knownbrain.study.folder import check_place, opened, write_tables
from knownbrain.study.plan import Subject, checksum_of, subjects_of
from knownbrain.study.resuming import as_begun, left_to_make
from knownbrain.study.spec import Spec, load_spec
from knownbrain.study.subject import Task, make_subject

_MOST_NOTICES, _MOST_WARNINGS = 8, 50


@dataclass(frozen=True)
class StudyRun:
    """How far `run_study` got.

    Attributes:
        folder: The study's.
        made: How many subjects this run made.
        kept: How many were there from earlier runs.
        failed: What went wrong, by subject.

    Examples:
        >>> kb.StudyRun("trial", 39, 0, {"sub-07": "The field folds."}).made
        39
    """

    folder: Path
    made: int
    kept: int
    failed: Mapping[str, str]


def estimate_study(
    study: str | os.PathLike[str],
    folder: str | os.PathLike[str] | None = None,
    *,
    cluster: Cluster | None = None,
    seed: int | None = None,
    force: bool = False,
) -> Costs:
    """Check a study as far as can be done without simulating, and say what it will cost.

    Each baseline is read as the run reads it. Nothing is written, and no job is submitted.

    Args:
        study: The TOML file.
        folder: Where it is to go, which must be new or hold this study.
        cluster: Where it is to run. The options of a queue's jobs are checked.
        seed: In place of the file's.
        force: Whether the run will start again, in place of an earlier study.

    Returns:
        The costs of the whole study, whatever is already made.

    Raises:
        InputError: The file has faults, or some subject could not be made.

    Examples:
        >>> kb.estimate_study("trial.toml").scans
        2
    """
    if (place := as_cluster(cluster)).queue:
        check_job(place.queue, place.job)
    spec, subjects = _planned(study, seed)
    tell_choices(spec)
    if folder is not None:
        layout, source = StudyLayout(_root(study, folder, force)), Path(study).expanduser()
        check_place(layout, source, subjects, checksum_of(spec), force=force)
    with blame(os.fspath(study)):
        check_all(subjects)
        return costs_of(spec)


def _planned(study: str | os.PathLike[str], seed: int | None) -> tuple[Spec, list[Subject]]:
    progress("Checking the study", 0)
    if seed is not None:
        SEED.read(seed)
    spec = load_spec(study)
    spec = spec if seed is None else spec.model_copy(update={"seed": int(seed)})
    if spec.blind:
        check_blinding(spec)
    return spec, subjects_of(spec)


def _root(study: str | os.PathLike[str], folder: str | os.PathLike[str], force: bool) -> Path:
    root = Path(folder).expanduser().resolve()
    if force and Path(study).expanduser().resolve().is_relative_to(root):
        raise InputError(f"{folder}: It holds the study file. Copy that elsewhere first.")
    return root


def run_study(
    study: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    cluster: Cluster | None = None,
    seed: int | None = None,
    threads: int | None = None,
    force: bool = False,
    report: bool = True,
) -> StudyRun:
    """Make a study as a BIDS data set, or go on with one that was stopped.

    Local workers are processes, so a script must call this under `if __name__ == "__main__"`.

    Args:
        study: The TOML file.
        folder: Where it goes. Every worker must see this folder and the inputs under these paths.
        cluster: By default, local workers that fit the cores and the memory.
        seed: In place of the file's.
        threads: For each subject. By default, the workers share the cores.
        force: Start again, in place of an earlier study.
        report: Whether to write derivatives/knownbrain/report.html.

    Returns:
        How many subjects were made and kept, and who failed.

    Raises:
        InputError: The file has faults, or the folder holds something else. A subject who fails
            raises nothing, and is in `failed`.

    Examples:
        >>> kb.run_study("trial.toml", "trial", cluster=kb.Cluster(workers=1)).made
        1
    """
    place, root = as_cluster(cluster), _root(study, folder, force)
    spec, subjects = _planned(study, seed)
    tell_choices(spec, _MOST_NOTICES)
    with blame(os.fspath(study)):
        check_groups(subjects)
        memory = costs_of(spec).memory_bytes
    faults: dict[str, str] = {}
    told: dict[bool, set[str]] = {True: set(), False: set()}
    with opened(
        root, Path(study).expanduser(), spec, subjects, checksum_of(spec), force=force
    ) as layout:
        left = as_begun(left_to_make(subjects, layout), layout)
        tasks = {subject.id: Task(root, subject, spec.fields) for subject in left}
        if tasks:  # or an interrupted run would leave an outdated one
            layout.report.unlink(missing_ok=True)
        outcomes = run_tasks(make_subject, tasks, place, bytes_each=memory, threads=threads)
        progress("Starting the workers", 0)
        try:
            for n, outcome in enumerate(outcomes, 1):
                progress(f"{n} of {len(tasks)} subjects", n / len(tasks))
                if outcome.fault:
                    faults[outcome.key] = outcome.fault
                    notify(f"{outcome.key} failed: {outcome.fault}", routine=False)
                _pass_on(outcome, told)
        finally:
            outcomes.close()  # type: ignore[attr-defined]
            done = write_tables(layout, spec, subjects, faults)
        if report and not layout.report.exists():
            from knownbrain.study.report import write_report

            progress("Writing the report", 1)
            write_report(layout, spec, done, faults)
    return StudyRun(root, len(tasks) - len(faults), len(subjects) - len(tasks), faults)


def _pass_on(outcome: Outcome, told: dict[bool, set[str]]) -> None:
    """Each of a subject's notices once, and only the first few of either kind."""
    for text in outcome.notices:
        routine = not isinstance(text, WarningText)
        most, seen = _MOST_NOTICES if routine else _MOST_WARNINGS, told[routine]
        if text in seen or len(seen) > most:
            continue
        seen.add(text)
        if len(seen) <= most:
            notify(f"{outcome.key}: {text}", routine=routine)
        elif not routine:
            notify("Further warnings are only in the subjects' manifests.", routine=False)
