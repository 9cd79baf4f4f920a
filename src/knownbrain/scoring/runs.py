"""Running each tool on each scan, and gathering what it answered."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError, KnownbrainError, blame
from knownbrain.core.spelling import spelled
from knownbrain.formats.writing import explaining_write_errors
from knownbrain.runtime.cluster import Cluster, Outcome, Runner, as_cluster, task_runner
from knownbrain.runtime.locks import claim
from knownbrain.runtime.notices import notify, progress
from knownbrain.scoring import bare_numbers, printed
from knownbrain.scoring.answers import Answers, known_files
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.gathering import Answer
from knownbrain.scoring.inputs import Assignment
from knownbrain.scoring.names import file_name
from knownbrain.scoring.options import ScoreOptions
from knownbrain.scoring.running import Job, Tool, clear_drafts, jobs_of, run_job

_BYTES_EACH = 3e9


def add_runs(
    answers: Answers,
    commands: Mapping[str, Tool],
    dataset: Dataset,
    options: ScoreOptions,
    *,
    stack: ExitStack,
    cluster: Cluster | None,
    threads: int | None,
) -> int:
    """Run the tools and add their answers. Returns how many runs failed or were not made.

    Raises:
        KnownbrainError: Each tool failed on its first scan, and there are no other answers.
    """
    if not commands:
        return 0
    place = as_cluster(cluster)
    _check(commands, place, options)
    root = Path(options.work or tempfile.mkdtemp(prefix="knownbrain-")).expanduser().absolute()
    removal = stack.enter_context(ExitStack())
    if not options.work:
        removal.callback(shutil.rmtree, root, ignore_errors=True)
    tools = []
    for name, tool in commands.items():  # all are checked before any runs
        stack.enter_context(claim(folder := root / file_name(name)))
        with blame(name):
            jobs = jobs_of(tool, dataset, folder, options)
        tools.append(_Runs(name, jobs, answers, dataset, options.measure, options.region))
    for own in tools:
        own.resume(again=options.rerun)
    with ExitStack() as workers:

        @cache
        def on_dask() -> Runner:
            most = max(len(own.waiting) for own in tools)
            runner = task_runner(place, most, bytes_each=_BYTES_EACH, threads=threads)
            return workers.enter_context(runner)

        def runner_of(own: _Runs) -> Runner:
            return _in_this_process if callable(commands[own.name]) and not cluster else on_dask()

        for own in (own for own in tools if own.waiting and not own.answered):
            if fault := own.try_one(runner_of(own)):
                removal.pop_all()  # the message names files in there
                if own is tools[-1] and not answers.has_any:
                    raise KnownbrainError(fault)
                notify(fault, routine=False)
        done = {own: own.run(runner_of(own)) for own in tools if own.waiting and own.answered}
    for own, parts in done.items():
        own.read(parts)
    return sum(len(own.jobs) - own.answered for own in tools)


def _in_this_process(function: Callable[[Any], Any], tasks: Mapping[str, Any]) -> Iterator[Outcome]:
    """Where a function needs no pickling, keeps what it has loaded, and can be debugged."""
    for key, task in tasks.items():
        try:
            yield Outcome(key, function(task))
        except KnownbrainError as error:
            yield Outcome(key, fault=str(error))


def _check(commands: Mapping[str, Tool], cluster: Cluster, options: ScoreOptions) -> None:
    folders: dict[str, str] = {}
    for name, tool in commands.items():
        if callable(tool):
            if options.timeout:
                text = f"{spelled('--timeout')} cannot stop a function, only a command."
                notify(f"{name}: {text}", routine=False)
        elif not (cluster.queue or cluster.scheduler or shutil.which(tool[0])):
            raise InputError(
                f"There is no program '{tool[0]}' to run. Check its path, and that it is "
                "executable."
            )
        if (other := folders.setdefault(file_name(name), name)) != name:
            raise InputError(
                f"The runs of '{other}' and '{name}' would share a folder. Rename one."
            )


@dataclass(eq=False)
class _Runs:
    """Of one tool."""

    name: str
    jobs: dict[Assignment, Job]
    answers: Answers
    dataset: Dataset
    measure: str | None
    region: str | None
    answered: int = field(default=0, init=False)
    waiting: list[Assignment] = field(default_factory=list, init=False)
    _told_of_print: bool = field(default=False, init=False)
    _told_of_region: bool = field(default=False, init=False)

    @property
    def _reading(self) -> str:
        return json.dumps([self.measure, self.region])

    def resume(self, *, again: bool) -> None:
        clear_drafts(self.jobs.values())
        kept = {p for p, job in self.jobs.items() if not again and job.is_done(self._reading)}
        if kept:
            rerun = spelled("--rerun")
            notify(f"{self.name}: {len(kept)} earlier runs are kept. {rerun} repeats them.")
        self.read([part for part in self.jobs if part in kept])
        self.waiting = [part for part in self.jobs if part not in kept]

    def try_one(self, runner: Runner) -> str | None:
        """The whole story, if it fails. That may be the scan's fault, so next time it is another,
        from the far end."""
        ends = zip(self.waiting, self.waiting[::-1], strict=True)
        part = min((own for pair in ends for own in pair), key=lambda p: self.jobs[p].failed_at)
        self.waiting.remove(part)
        progress(f"{self.name}: trying {part.id}", 0)
        job = self.jobs[part]
        (outcome,) = runner(run_job, {part.id: (job, job.stamp)})
        if not (fault := outcome.fault or self._fault_in(part)):
            return None
        with explaining_write_errors(job.folder):
            again = job.set_up_by_hand()
        lines = [f"{self.name} failed on {part.id}: {fault}", job.last_output()]
        lines += ["To repeat that run:", f"    {again}"]
        if self.waiting:
            lines += [
                f"It was the first, so the other {len(self.waiting)} were not made. Scoring again "
                f"with the same {spelled('--work')} folder starts with another."
            ]
        return "\n".join(lines)

    def run(self, runner: Runner) -> list[Assignment]:
        """All that wait. Returns those that ended well."""
        tasks = {part.id: (self.jobs[part], self.jobs[part].stamp) for part in self.waiting}
        count, before = len(self.jobs), len(self.jobs) - len(tasks)
        for ended, outcome in enumerate(runner(run_job, dict(tasks)), before + 1):
            progress(f"{self.name}: {ended} of {count}", ended / count)
            if outcome.fault:
                notify(f"{self.name} failed on {outcome.key}: {outcome.fault}", routine=False)
                del tasks[outcome.key]
        return [part for part in self.waiting if part.id in tasks]

    def read(self, parts: list[Assignment]) -> None:
        for part in parts:
            if fault := self._fault_in(part):
                notify(f"{self.name} gave no usable answer for {part.id}: {fault}", routine=False)

    def _fault_in(self, part: Assignment) -> str | None:
        """Adds a run's answer, or says why that cannot be done."""
        job = self.jobs[part]
        try:
            self._add(job.folder, part)
        except InputError as error:
            with explaining_write_errors(job.folder):
                job.refuse(self._reading)
            return str(error)
        self.answered += 1
        return None

    def _add(self, folder: Path, part: Assignment) -> None:
        scans = part.inputs.values.get("scans", [])
        if numbers := bare_numbers.numbers_in(folder, len(scans) or 1):
            if "bids" in part.inputs.values:
                raise InputError(
                    "It gave a bare number. Have it give a table that names the scans."
                )
            self._name_numbers(folder, numbers, scans)
        answer = Answer(folder, part.entry, scans=part.scans, is_pair=part.is_pair)
        self.answers.add(self.name, [answer])
        self._tell_of_print(folder)
        if not self.answers.has(self.name):
            hint = " that names one of its scans" * bool(part.scans)
            raise InputError(f"{folder}: It holds no measurement{hint}. See its stdout.txt.")

    def _tell_of_print(self, folder: Path) -> None:
        if self._told_of_print or not printed.holds_answer(folder / "stdout.txt"):
            return
        read = [path.name for path in known_files(folder)]
        if not {"measured.txt", "stdout.txt"} & set(read):
            self._told_of_print = True
            notify(
                f"{self.name}: What it printed is not scored, since it wrote {read[0]} into "
                "{out}. To score that instead, have it keep its files elsewhere.",
                routine=False,
            )

    def _name_numbers(self, folder: Path, numbers: list[str], scans: list[str]) -> None:
        if self.measure is None:
            raise InputError(
                f"It gave the bare number {numbers[0]}. Say what that is, as in "
                f"{spelled('--measure', 'volume_loss')} or {spelled('--measure', 'pbvc')}."
            )
        region = self.region
        if region is None:
            region, reason = bare_numbers.region_for(self.measure, self.dataset)
            if not self._told_of_region:
                option = spelled("--region").replace("regions", "region")  # thinning's is a list
                notify(
                    f"{self.name}: Its bare number is scored as the {self.measure} of {region}, "
                    f"{reason}. {option} names another.",
                    routine=len(self.dataset.regions) < 2 or reason != bare_numbers.AS_A_WHOLE,
                )
            self._told_of_region = True
        with explaining_write_errors(folder):
            bare_numbers.write_as_table(folder, numbers, scans, region, self.measure)
