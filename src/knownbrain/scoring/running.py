"""One run of a user's tool, on a scan, a pair or more. A command never meets a shell."""

import json
import os
import shlex
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from knownbrain.core.errors import InputError, KnownbrainError
from knownbrain.core.spelling import spelled
from knownbrain.formats.writing import explaining_write_errors
from knownbrain.results.folder import whole_folder
from knownbrain.runtime.cluster import is_cancelled
from knownbrain.runtime.threads import thread_count
from knownbrain.scoring import functions
from knownbrain.scoring.answers import known_files
from knownbrain.scoring.commands import filled, placeholders_in, states_of
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.inputs import Assignment, Inputs, assignments
from knownbrain.scoring.options import ScoreOptions
from knownbrain.scoring.processes import run_program

#: The words of a command, or a function.
Tool: TypeAlias = list[str] | functions.Function
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
_STAMP = ".knownbrain-run.json"
_REFUSAL = ".knownbrain-unusable.json"
_MOST_QUOTED, _MOST_LINES = 200, 20


@dataclass(frozen=True)
class Job:
    tool: Tool
    inputs: Inputs
    folder: Path
    start: Path  # the folder to run in
    timeout: float | None
    state: list[Any]  # of the tool's programs and scripts

    @property
    def stamp(self) -> str:
        """A run is kept for as long as its command, its scripts and its inputs stay the same."""
        return json.dumps([described(self.tool), *self.inputs.state, self.state], default=str)

    def is_done(self, reading: str) -> bool:
        """`reading` stands for the options with which its answer is read."""
        return (
            _text(self.folder / _STAMP) == self.stamp and _text(self.folder / _REFUSAL) != reading
        )

    @property
    def failed_at(self) -> int:
        """When its last run failed or gave no usable answer, and else 0."""
        stamp = self.folder / _STAMP
        failed = _text(stamp) == "" or (self.folder / _REFUSAL).exists()
        return stamp.stat().st_mtime_ns if failed else 0

    def refuse(self, reading: str) -> None:
        """Have it run again next time, unless other options may make sense of its answer."""
        (self.folder / _REFUSAL).write_text(reading, "utf-8")

    def last_output(self) -> str:
        """The end of its error output, or else of what it printed."""
        for log in (self.folder / "stderr.txt", self.folder / "stdout.txt"):
            if lines := _last_lines(log):
                return "\n".join([f"From {log}:", *(f"    {line}" for line in lines)])
        return "It printed nothing."

    def set_up_by_hand(self) -> str:
        """What to type to repeat it. Its inputs are put where that finds them."""
        if not (self.folder / _STAMP).exists():  # its worker died
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / _STAMP).touch()
        places = _set_up(self.inputs, self.folder / ".again")
        if callable(self.tool):
            return functions.call_text(self.tool, places)
        return f"cd {shlex.quote(str(self.start))} && {shlex.join(filled(self.tool, places))}"


def described(tool: Tool) -> list[str]:
    """As the manifest has it."""
    return [functions.name_of(tool)] if callable(tool) else tool


def _text(path: Path) -> str | None:
    return path.read_text("utf-8", "replace") if path.is_file() else None


def jobs_of(
    tool: Tool, dataset: Dataset, folder: Path, options: ScoreOptions
) -> dict[Assignment, Job]:
    if callable(tool):
        used, state = functions.parameters_of(tool), functions.state_of(tool)
    else:
        used, state = placeholders_in(tool), states_of(tool, Path.cwd())
    jobs = {}
    for part in assignments(used, dataset, options.pairs):
        if (own := folder / part.id).exists() and not (own / _STAMP).exists():
            raise InputError(
                f"{own}: knownbrain did not make this folder, and will not replace it. "
                f"Keep the runs elsewhere, with {spelled('--work')}."
            )
        jobs[part] = Job(tool, part.inputs, own, Path.cwd(), options.timeout, state)
    return jobs


def _set_up(inputs: Inputs, folder: Path) -> dict[str, Any]:
    with explaining_write_errors(folder):
        (folder / "out").mkdir(parents=True, exist_ok=True)
        return inputs.copied_to(folder / "in") | {"out": folder / "out"}


def run_job(task: tuple[Job, str]) -> None:
    """The stamp is from before the run, so that a script that is edited meanwhile runs again."""
    job, stamp = task
    # The folder of runs often lies beside the study, so the tool works elsewhere.
    scratch = tempfile.TemporaryDirectory(prefix="knownbrain-run-", ignore_cleanup_errors=True)
    with scratch as name, whole_folder(job.folder) as draft:
        places = _set_up(job.inputs, folder := Path(name).resolve())
        if callable(job.tool):
            fault = functions.call(job.tool, places, draft)
        else:
            fault = run_program(
                filled(job.tool, places),
                start=job.start,
                logs=draft,
                environment=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(thread_count())),
                timeout=job.timeout,
                is_cancelled=is_cancelled,
                scratch=folder,
            )
            if is_cancelled():  # an earlier run stays as it was
                raise KnownbrainError("It was stopped.")
        _collect(places["out"], draft)
        if not fault and not any(known_files(draft)):
            shutil.copyfile(draft / "stdout.txt", draft / "measured.txt")
        (draft / _STAMP).write_text("" if fault else stamp, "utf-8")
    if fault:
        if not (lines := _last_lines(log := job.folder / "stderr.txt")):
            raise KnownbrainError(f"{fault}. See {job.folder}.")
        raise KnownbrainError(f"{fault}, and its last message was {lines[-1]!r}. See {log}.")


def _collect(out: Path, kept: Path) -> None:
    """Move a run's files. Its links into the scratch folder have to outlast that."""
    if not out.is_dir():
        return
    for link in [path for path in out.rglob("*") if path.is_symlink()]:
        target = Path(os.path.realpath(link))
        if target.is_relative_to(out):
            link.unlink()
            link.symlink_to(os.path.relpath(target, link.parent))
        elif target.is_relative_to(out.parent) and target.is_file():
            link.unlink()
            shutil.copyfile(target, link)
    for path in list(out.iterdir()):
        shutil.move(path, kept / path.name)


def _last_lines(log: Path) -> list[str]:
    if not log.is_file():
        return []
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _MOST_LINES * _MOST_QUOTED, 0))
        lines = file.read(_MOST_LINES * _MOST_QUOTED).decode(errors="replace").strip().splitlines()
    # A tool's colours and bells are not for our terminal.
    plain = ("".join(c for c in line.expandtabs() if c.isprintable()) for line in lines)
    return [line[:_MOST_QUOTED] for line in plain][-_MOST_LINES:]


def clear_drafts(jobs: Iterable[Job]) -> None:
    """Those that killed runs left, on any machine. Only whoever has claimed the folder may."""
    for folder in {job.folder.parent for job in jobs}:
        for draft in folder.glob(".*.partial-*"):
            shutil.rmtree(draft, ignore_errors=True)
