"""Running a user's command on every scan or pair. It never meets a shell."""

import json
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.core.cluster import Cluster, run_tasks
from knownbrain.core.errors import InputError, KnownbrainError
from knownbrain.core.notices import notify, progress
from knownbrain.core.threads import thread_count
from knownbrain.results.folder import whole_folder
from knownbrain.scoring.answers import known_files
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.names import file_name

_FILES = {
    "image": "image.nii.gz",
    "followup": "image.nii.gz",
    "dwi": "dwi.nii.gz",
    "bval": "dwi.bval",
    "bvec": "dwi.bvec",
}
_OF_BASELINE = {"baseline": "image.nii.gz", "baseline_labels": "labels.nii.gz"}
_PLACE = re.compile(r"\{(" + "|".join([*_FILES, *_OF_BASELINE, "out", "scan"]) + r")\}")
_SHELL_WORDS = ("|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
_STAMP = ".knownbrain-run.json"
_BYTES_EACH = 3e9


@dataclass(frozen=True)
class Job:
    words: list[str]
    places: dict[str, str]
    folder: Path
    start: Path  # the folder to run in
    timeout: float | None

    @property
    def stamp(self) -> str:
        """A run is kept for as long as its command, its scripts and its inputs stay the same."""
        scripts = (str(self.start / word) for word in self.words)
        inputs = (path for name, path in self.places.items() if name != "scan")
        files = [Path(path).stat() for path in (*inputs, *scripts) if os.path.isfile(path)]  # noqa: PTH113
        return json.dumps([self.words, self.places, [(s.st_size, s.st_mtime_ns) for s in files]])

    @property
    def is_done(self) -> bool:
        return (stamp := self.folder / _STAMP).is_file() and stamp.read_text() == self.stamp


@dataclass(frozen=True)
class Runs:
    done: list[tuple[Entry, Path]]  # with the folder of each
    failed: int


def words_of(command: str | Sequence[str]) -> list[str]:
    try:
        words = (
            shlex.split(command) if isinstance(command, str) else [os.fspath(w) for w in command]
        )
    except ValueError as error:
        raise InputError(f"--run {command}: {error}. Check its quotes.") from None
    if shell := [word for word in words if word in _SHELL_WORDS]:
        raise InputError(f"The command has {shell[0]}, but no shell runs it. Put it in a script.")
    if not any(_PLACE.search(word) for word in words):
        raise InputError(
            "The command names no scan. Write {image} where the scan goes, and {baseline} for a "
            "pair."
        )
    return words


def _places(entry: Entry, used: set[str]) -> dict[str, str] | None:
    """None, if the scan lacks something that the command asks for."""
    files: dict[str, Any] = {name: entry.file(file) for name, file in _FILES.items()}
    files["image"] = files["image"] or files["dwi"]
    files |= {
        name: entry.baseline and entry.baseline.file(file) for name, file in _OF_BASELINE.items()
    }
    wanted = {name: path for name, path in files.items() if name in used}
    if not all(wanted.values()):
        return None
    return {name: str(path) for name, path in wanted.items()} | {"scan": entry.id}


def run_tool(
    tool: str,
    words: list[str],
    dataset: Dataset,
    work: Path,
    *,
    cluster: Cluster,
    threads: int | None,
    timeout: float | None,
    again: bool,
) -> Runs:
    if not (cluster.queue or cluster.scheduler or shutil.which(words[0])):
        raise InputError(
            f"There is no program '{words[0]}' to run. Check its path, and that it is executable."
        )
    used = {name for word in words for name in _PLACE.findall(word)}
    jobs, entries = {}, {entry.id: entry for entry in dataset.entries}
    for entry in dataset.entries:
        if (places := _places(entry, used)) is not None:
            folder = work / file_name(tool) / entry.id
            if folder.exists() and not (folder / _STAMP).exists():
                raise InputError(
                    f"{folder}: knownbrain did not make this folder. Give another --work."
                )
            jobs[entry.id] = Job(words, places, folder, Path.cwd(), timeout)
    if not jobs:
        raise InputError(
            f"No scan has all of {', '.join(sorted(used))}. Check the command's places."
        )
    waiting = {key: job for key, job in jobs.items() if again or not job.is_done}
    if len(waiting) < len(jobs):
        notify(f"{tool}: {len(jobs) - len(waiting)} earlier runs are kept. --rerun repeats them.")
    total = len(jobs)
    outcomes = run_tasks(_run, waiting, cluster, bytes_each=_BYTES_EACH, threads=threads)
    for n, outcome in enumerate(outcomes, 1):
        progress(f"{tool}: {n} of {len(waiting)}", n / len(waiting))
        if outcome.fault:
            notify(f"{tool} failed on {outcome.key}: {outcome.fault}", routine=False)
            del jobs[outcome.key]
    return Runs([(entries[key], job.folder) for key, job in jobs.items()], total - len(jobs))


def _run(job: Job) -> None:
    environment = dict.fromkeys(_THREAD_VARIABLES, str(thread_count()))
    for stale in job.folder.parent.glob(f".{job.folder.name}.partial-*"):
        shutil.rmtree(stale, ignore_errors=True)
    with whole_folder(job.folder) as draft:
        places = job.places | {"out": str(draft)}
        words = [_PLACE.sub(lambda match: places[match[1]], word) for word in job.words]
        with (draft / "stdout.txt").open("wb") as out, (draft / "stderr.txt").open("wb") as errors:
            try:
                code = subprocess.run(
                    words,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=errors,
                    cwd=job.start,
                    env=os.environ | environment,
                    timeout=job.timeout,
                    check=False,
                ).returncode
                fault = code and f"It ended with code {code}"
            except subprocess.TimeoutExpired:
                fault = f"It took over {job.timeout:g} s"
            except OSError as error:
                fault = f"It could not be started ({error.strerror})"
        if not fault and not any(known_files(draft)):
            shutil.copyfile(draft / "stdout.txt", draft / "measured.txt")
        (draft / _STAMP).write_text("" if fault else job.stamp)
    if fault:
        raise KnownbrainError(f"{fault}. See {job.folder / 'stderr.txt'}.")
