"""Giving the tables and thickness maps of a tool their scans, and telling its runs apart."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.formats.cells import Sheet
from knownbrain.runtime.notices import notify
from knownbrain.scoring import folders
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.measurements.freesurfer import DKT_RANK
from knownbrain.scoring.measurements.readings import Reading, is_change
from knownbrain.scoring.readers import read_measurements
from knownbrain.scoring.scan_names import PairError, is_id
from knownbrain.scoring.structures import region_key
from knownbrain.scoring.values import Values

_TIME_POINT = re.compile(r"tp(\d{3})")  # of run_samseg_long, from 1


@dataclass(frozen=True)
class Answer:
    path: Path
    entry: Entry | None = None  # its scan, if that is known
    in_folder: bool = False  # rather than named by the user
    sheet: Sheet | None = None  # of a DataFrame, for which `path` is only a name
    scans: Dataset | None = None  # those of its run, if that was on a subject or more
    is_pair: bool = False  # whether its run was given the baseline of `entry` too


class Gatherer:
    def __init__(self, dataset: Dataset, measure: str | None, scans: Sequence[str]) -> None:
        self._dataset, self._measure, self._scans = dataset, measure, scans
        self._unmatched: dict[str, list[str]] = defaultdict(list)
        self._unread: dict[str, list[Path]] = defaultdict(list)
        self._negative: dict[str, list[str]] = defaultdict(list)
        self._is_scan = cache(lambda scans, text: bool(scans.find(text)))
        names = {region_key(row.region) for e in dataset.entries[:200] for row in e.truth}
        # The DKT atlas has the names of Desikan and Killiany's, but for three.
        self._of_dkt = {"leftcuneus", "leftinsula", "leftparsorbitalis", "leftlingual"} <= names
        self._of_dkt &= names.isdisjoint({"leftbankssts", "leftfrontalpole", "lefttemporalpole"})

    def entry(
        self, tool: str, name: str, answer: Answer, *, later: bool, directed: bool = False
    ) -> Entry | None:
        """That of its run; else by what the file calls the scan, and else by the file's path."""
        scans, file = answer.scans or self._dataset, answer.path
        find = partial(scans.find, later=later, directed=directed)
        found = answer.entry or (find(name) if name or answer.sheet else None)
        if found is None and not is_id(name) and not answer.sheet:
            found = self._time_point(file, scans) or find(str(file.absolute()))
        if found is None:
            self._unmatched[tool].append(
                name if is_id(name) or (name and answer.sheet) else str(file)
            )
        return found

    def _time_point(self, file: Path, dataset: Dataset) -> Entry | None:
        folder = file.absolute().parent
        match = _TIME_POINT.fullmatch(folder.name)
        if not (match and (folder / "samseg.stats").exists()):
            return None
        scans = dataset.scans_of_subject(str(folder.parent))
        count = sum(bool(_TIME_POINT.fullmatch(path.name)) for path in folder.parent.iterdir())
        if count != len(scans) or not 0 < int(match[1]) <= count:
            raise InputError(
                f"{folder.name} is one of {count} time points, which are not all the scans of a "
                "subject that its path names. Rename each of these folders after its scan."
            )
        self.leave_unread(file, "tp001, tp002 and so on count as the subject's scans, in order.")
        return scans[int(match[1]) - 1]

    def leave_unread(self, file: Path, text: str) -> None:
        self._unread[text].append(file)

    def add_tables(
        self, tool: str | None, answers: list[Answer], values_of: Callable[[str], Values]
    ) -> None:
        tables = {answer: self._read(answer) for answer in answers}
        runs = {
            (answer, scan): scan
            if ".long." in scan
            else folders.subject_folder(answer.path) or scan
            for answer, readings in tables.items()
            for scan in {reading.scan for reading in readings}
        }
        bases = set(folders.bases_of(runs.values()))
        single = {answer for answer, own in tables.items() if len({r.scan for r in own}) == 1}
        kinds = defaultdict(set)
        for answer, readings in tables.items():
            if skipped := {r.scan for r in readings if runs[answer, r.scan] in bases}:
                self.leave_unread(answer.path, "The base of a longitudinal run is no scan.")
                tables[answer] = readings = [r for r in readings if r.scan not in skipped]
            for own, scan in {(reading.tool, reading.scan) for reading in readings}:
                kinds[tool or own].add(".long." in runs[answer, scan])
        for answer, readings in tables.items():
            groups = defaultdict(list)
            for reading in readings:
                name = tool or reading.tool
                long = len(kinds[name]) > 1 and ".long." in runs[answer, reading.scan]
                name = " ".join(filter(None, (name, "long" * long, reading.variant)))
                groups[name, reading.scan, is_change(reading.measure)].append(reading)
            alone = answer in single
            with blame(answer.path):
                for (name, scan, later), rows in groups.items():
                    if entry := self._entry_of_rows(name, scan, answer, later=later, alone=alone):
                        self._add(values_of(name), entry, rows)

    def _read(self, answer: Answer) -> list[Reading]:
        return read_measurements(
            answer.path,
            self._measure,
            partial(self._is_scan, answer.scans or self._dataset),
            scans=self._scans,
            tell=lambda text: self.leave_unread(answer.path, text),
            sheet=answer.sheet,
        )

    def _entry_of_rows(
        self, tool: str, scan: str, answer: Answer, *, later: bool, alone: bool
    ) -> Entry | None:
        try:
            if alone:
                found = self.entry(tool, scan, answer, later=later, directed=True)
            else:
                found = (answer.scans or self._dataset).find(scan, later=later, directed=True)
        except PairError as error:
            if not answer.in_folder:
                raise
            notify(f"{tool}: {error} It is left out.", routine=False)
            return None
        if found and (pair := self._pair_of(answer)):
            return {pair.scan: pair, pair.baseline: pair.at_start}.get(found, found)
        if not (found or answer.entry or alone):
            self._unmatched[tool].append(scan or "(an empty cell)")
        return found

    def _pair_of(self, answer: Answer) -> Entry | None:
        """That of a file's run, or one between follow-ups that its path names."""
        if answer.entry or answer.sheet:
            return answer.entry if answer.is_pair else None
        with suppress(PairError):
            path = str(answer.path.absolute())
            found = (answer.scans or self._dataset).find(path, later=True, directed=True)
            return found if found and found.end else None
        return None

    def _add(self, values: Values, entry: Entry, readings: list[Reading]) -> None:
        values.key.tell_apart_in_table(reading.region for reading in readings)
        for own in readings:
            value, source = own.value, own.source
            if value is not None and value < 0 and not is_change(own.measure):
                self._negative[values.tool].append(f"{own.region} in {entry.id}")
                value = None
            if self._of_dkt and source.rank == DKT_RANK and "DKT" in source.name:
                source = source._replace(rank=-1)
            values.add(entry, own.region, own.measure, value, step=own.step, source=source)

    def add_maps(
        self, tool: str, answers: list[Answer], maps: dict[tuple[str, str], dict[Entry, Path]]
    ) -> None:
        """Each smoothing is a tool of its own, and so are the longitudinal runs."""
        runs = {answer: folders.subject_folder(answer.path) for answer in answers}
        bases = set(folders.bases_of(runs.values()))
        kinds = {
            answer: (".long." in run, folders.map_variant(answer.path))
            for answer, run in runs.items()
            if run not in bases
        }
        mixed, several = (len({kind[n] for kind in kinds.values()}) > 1 for n in (0, 1))
        for answer in answers:
            if answer not in kinds:
                self.leave_unread(answer.path, "The base of a longitudinal run is no scan.")
                continue
            long, variant = kinds[answer]
            name = " ".join(filter(None, (tool, "long" * (long and mixed), variant * several)))
            with blame(answer.path):
                if (entry := self.entry(name, "", answer, later=False)) and not entry.end:
                    files = maps[name, folders.map_side(answer.path) or ""]
                    if (other := files.setdefault(entry, answer.path)) != answer.path:
                        raise InputError(
                            f"{name} has a map for {entry.id} already, {other}. "
                            f"Give each run its own tool's name in {spelled('--measured')}."
                        )

    def tell(self) -> None:
        """What was left out, with one notice for all the files that it is true of."""
        for text, files in self._unread.items():
            files = list(dict.fromkeys(files))
            notify(f"{some([str(file) for file in files], 1)}: {text}")
        for tool, places in self._negative.items():
            notify(
                f"{tool}: Its absolute value is negative for {some(places, 3)}, and counts as "
                f"missing. If these are changes, give another {spelled('--measure')}.",
                routine=False,
            )
        example = next(entry.id for entry in reversed(self._dataset.entries))
        for tool, names in self._unmatched.items():
            notify(
                f"{tool}: No scan is called {some(list(dict.fromkeys(names)), 4)}, so those are "
                f"left out. Names and paths need the scan's id in them, such as {example}.",
                routine=False,
            )
