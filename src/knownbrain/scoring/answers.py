"""Gathering all that the tools answered, from files and from folders."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from knownbrain.anatomy.segmentation import some
from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.formats.raw import require_file
from knownbrain.scoring import fields, volumes
from knownbrain.scoring.datasets import Dataset, Entry, is_id
from knownbrain.scoring.names import CHANGES
from knownbrain.scoring.pairing import Values
from knownbrain.scoring.readers import read_measurements
from knownbrain.scoring.tables import Quality

_VOLUME = re.compile(r".*\.(nii|nii\.gz|mgz|mha|nrrd)", re.I)
_THICKNESS = re.compile(r"(?:.*[._-])?([lr]h)[._]thickness(\..*)?", re.I)
# In a folder, only these are read.
_TABLES = re.compile(
    r"(aseg|[lr]h\.aparc)\.stats|report\.sienax?|result-(thick|vol)\.csv|measured\.(tsv|csv|txt|xlsx)"
)
_OWN_NAMES = re.compile(r"(labels|detected|image)\.nii(\.gz)?")


class Answers:
    def __init__(self, dataset: Dataset, measure: str | None) -> None:
        self._dataset, self._measure = dataset, measure
        self.given: dict[str | None, fields.Given] = {}  # by tool, and under None for any other
        self._names = {
            row.label: row.region for e in dataset.entries[:200] for row in e.truth if row.label
        }
        self._strangers: dict[str, list[str]] = defaultdict(list)
        self._judged: set[tuple[str, str, str]] = set()
        self.values: dict[str, Values] = {}
        self.qualities: list[Quality] = []
        self.expected: Counter[tuple[str, str]] = Counter()
        self.thickness: dict[tuple[str, str], dict[Entry, Path]] = defaultdict(dict)

    def of(self, tool: str) -> Values:
        return self.values.setdefault(tool, Values(tool))

    def add(self, tool: str | None, path: Path, entry: Entry | None = None) -> int:
        """A file, or those that are known in a folder, which are counted. `entry` is their scan."""
        files = list(known_files(path)) if path.is_dir() else [path]
        for file in files:
            with blame(file):
                require_file(file)
                if match := _THICKNESS.fullmatch(file.name):
                    if own := entry or self._entry(tool or "thickness", "", file, later=False):
                        self.thickness[tool or "thickness", match[1].lower()][own] = file
                elif _VOLUME.fullmatch(file.name) or fields.is_transform(file):
                    self._add_volume(tool or (path.name if path.is_dir() else None), file, entry)
                else:
                    self._add_table(tool, file, entry)
        return len(files)

    def _entry(self, tool: str, name: str, file: Path, *, later: bool) -> Entry | None:
        """By what the file calls the scan, and else by the file's path."""
        find = self._dataset.find
        found = find(name, later=later) if name else None
        if found is None and not is_id(name):
            found = find(str(file.absolute()), later=later)
        if found is None:
            self._strangers[tool].append(name or str(file))
        return found

    def _add_table(self, tool: str | None, file: Path, entry: Entry | None) -> None:
        find = self._dataset.find
        readings = read_measurements(file, self._measure, lambda text: bool(find(text)))
        of_one_scan = len({reading.scan for reading in readings}) == 1
        found: dict[tuple[str, bool], Entry | None] = {}
        for reading in readings:
            name, later = tool or reading.tool, reading.measure in CHANGES.values()
            if (key := (reading.scan, later)) not in found:
                if of_one_scan:
                    found[key] = entry or self._entry(name, reading.scan, file, later=later)
                elif (own := find(reading.scan, later=later)) or entry:
                    found[key] = own
                else:
                    found[key] = None
                    self._strangers[name].append(reading.scan)
            if own := found[key]:
                self.of(name).add(own, reading.region, reading.measure, reading.value)

    def _add_volume(self, tool: str | None, file: Path, entry: Entry | None) -> None:
        if (kind := volumes.kind_of(file)) is None:
            raise InputError(
                "Its name does not say what it is. Put forward, labels, detected or image in it. "
                "A field must have the baseline fixed."
            )
        tool, entries = tool or kind, self._dataset.entries
        if kind == "detected" and not (entry or self._dataset.find(str(file.absolute()))):
            ill = [e for e in entries if any(row.lesion_share for row in e.truth)]
            last = [e for e in ill if e.step == max(other.step for other in ill)] or entries[:1]
            for region, measure, value in volumes.of_detection(last, file):
                self.qualities.append(Quality(tool, "all", "all", region, measure, value))
            return
        if (entry := entry or self._entry(tool, "", file, later=kind == "field")) is None:
            return
        if (key := (tool, entry.id, kind)) in self._judged:
            raise InputError(
                f"{tool} has two such files for {entry.id}. Name each run, as NAME=FILE."
            )
        self._judged.add(key)
        given = self.given.get(tool, self.given.get(None))
        for region, measure, value in volumes.findings_of(kind, entry, file, self._names, given):
            if measure == "volume_loss":
                self.of(tool).add(entry, region, measure, value)
                continue
            if measure == fields.SAMPLING:
                self.of(tool).sampling_errors.add(entry, region, "volume_loss", value)
                continue
            self.qualities.append(Quality(tool, entry.id, entry.subject, region, measure, value))
            if (tool, measure) not in self.expected:
                able = [e for e in entries if volumes.can_judge(kind, e)]
                ill = [e for e in able if any(row.lesion_share for row in e.truth)]
                self.expected[tool, measure] = len(ill if measure == "sensitivity" else able)

    def tell_of_strangers(self) -> None:
        example = next(entry.id for entry in reversed(self._dataset.entries))
        for tool, names in self._strangers.items():
            notify(
                f"{tool}: No scan is called {some(list(dict.fromkeys(names)), 4)}, so those are "
                f"left out. Names and paths need the scan's id in them, such as {example}.",
                routine=False,
            )


def known_files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        # FreeSurfer's plain lh.thickness is on each subject's own mesh, and is no use for a t-map.
        shared = (match := _THICKNESS.fullmatch(path.name)) and match[2]
        if (
            not hidden
            and path.is_file()
            and (
                shared
                or _TABLES.fullmatch(path.name)
                or _OWN_NAMES.fullmatch(path.name)
                or fields.has_usual_name(path)
            )
        ):
            yield path
