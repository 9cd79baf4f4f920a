"""Studies and result folders as one list of scans."""

import copy
import json
import os
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import permutations
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.results.manifest import fingerprint, read_manifest
from knownbrain.results.studies import TEMPLATE, StudyLayout
from knownbrain.runtime.notices import hushed, notify
from knownbrain.scoring.names import CHANGES, CustomMeasure, is_reserved
from knownbrain.scoring.scan_names import (
    PairError,
    by_number,
    in_bids,
    is_id,
    session_in,
    two_scans,
)
from knownbrain.scoring.time_points import truth_between, unchanged
from knownbrain.truth.measures import Measure, measures_of
from knownbrain.truth.table import Truth, read_truth

_FIELD = re.compile(r"(?<!template_)forward\.nii")

_CAVEATS = {
    "maps": "A network rendered these scans, and their truth describes its tissue maps. A bias may "
    "be the network's, and not the tool's.",
    "field": "Some scans are plain warps, since their tissues' intensities could not be "
    "estimated. They show less change than their truth states, which a tool is charged with.",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """One scan, or the change to a scan from another than its baseline."""

    id: str
    subject: str
    baseline: "Entry | None"  # what its change is counted from
    step: float  # its time, or its level of thinning
    session: int
    place: Callable[[str], Path]
    truth: Sequence[Truth]
    is_template: bool = False
    record: Mapping[str, Any] = field(default_factory=dict)  # its entry in the manifest
    had_no_field: bool = False  # whether it is sure that it never had a displacement field
    end: "Entry | None" = None  # for such a pair, the scan. `baseline` is then where it starts

    @property
    def scan(self) -> "Entry":
        return self.end or self

    @property
    def first(self) -> "Entry":
        """Its subject's first scan."""
        baseline = self.scan.baseline
        return baseline if baseline and not baseline.is_template else self.scan

    @cached_property
    def at_start(self) -> "Entry":
        """Stands for its baseline as a tool saw that in the run on this pair."""
        return replace(self, id=f"the start of {self.id}", baseline=None, end=None)

    @property
    def is_scored(self) -> bool:
        """Whether its truth is of a change since an earlier time, or from a template."""
        return self.baseline is not None or self.step != 0

    @property
    def is_edited(self) -> bool:
        """Whether tissue was changed other than by a displacement field."""
        return bool(self.record.get("edited") or self.record.get("level_mm"))

    @property
    def is_unwarped(self) -> bool:
        """Whether it is known that no displacement field moved its baseline's anatomy."""
        is_sure = self.had_no_field or "level_mm" in self.record
        fields = any(map(self.file, ("forward.nii.gz", "anatomy_forward.nii.gz")))
        return bool(is_sure and not fields and self.baseline and self.file("image.nii.gz"))

    def file(self, name: str) -> Path | None:
        """By its name in a result folder."""
        return path if (path := self.place(name)).is_file() else None


class Dataset:
    def __init__(self, folders: Sequence[str | os.PathLike[str]]) -> None:
        paths = [Path(folder).expanduser().absolute() for folder in folders]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("A study or result folder is named twice. Name each once.")
        depth = 1  # the fewest parts of their paths that tell them apart
        while len({path.parts[-depth:] for path in paths}) < len(paths):
            depth += 1
        self.entries: list[Entry] = []
        self.regions: list[str] = []  # those that the user named
        self.records: list[Path] = []
        self.measures: dict[str, Measure] = {}  # those that the truth has
        # By subject: the number of its first scan, and the manifests of its anat and its dwi.
        self.recipes: dict[str, tuple[int, Mapping[str, Any]]] = {}
        self._parts: dict[str, tuple[bool, dict[Any, Entry]]] = {}
        for path in paths:
            name = "/".join(path.parts[-depth:])
            prefix = f"{name}/" if len(paths) > 1 else ""
            is_study = StudyLayout(path).record.exists()
            found = self._study(path, prefix) if is_study else self._result(path, prefix, name)
            self._parts[prefix[:-1]] = is_study, found
            self.entries += found.values()
        self._by_id = {entry.id: entry for entry in self.entries}
        self._series: dict[Entry, list[Entry]] = defaultdict(list)  # by a subject's first scan
        for entry in (entry for entry in self.entries if not entry.is_template):
            self._series[entry.first].append(entry)
        self._pairs: dict[tuple[Entry, Entry], Entry] = {}
        described = {row.describes for entry in self.entries for row in entry.truth[:1]}
        for kind, caveat in _CAVEATS.items():
            if kind in described:
                notify(caveat, routine=False)
        for name in [n for n in self.measures if n not in CHANGES.values() and is_reserved(n)]:
            del self.measures[name]
            notify(
                f"The measure '{name}' is not scored, since tools mean a standard measure by that "
                "name. Give the `Measure` another name.",
                routine=False,
            )

    @property
    def subjects(self) -> list[list[Entry]]:
        """The scans of each, from the baseline on."""
        return list(self._series.values())

    @property
    def is_one_study(self) -> bool:
        return [is_study for is_study, _ in self._parts.values()] == [True]

    @property
    def named_pairs(self) -> list[Entry]:
        """Those not from a baseline that have been asked for so far."""
        return list(self._pairs.values())

    def all_pairs(self) -> list[Entry]:
        """Every ordered pair of a subject's scans that does not start at the baseline."""
        pairs = (self.pair(*own) for scans in self.subjects for own in permutations(scans, 2))
        return [pair for pair in pairs if pair.end]

    def pair(self, start: Entry, end: Entry) -> Entry:
        """The change from one scan to another. From its baseline, that is the scan's own."""
        if start is end.baseline:
            return end
        if start.is_template or start.first is not end.first:
            raise PairError(f"{start.id} and {end.id} are not of one subject. Pair others.")
        if (start, end) not in self._pairs:
            rows = unchanged(start.truth, end.truth) if end is end.first else end.truth
            self._pairs[start, end] = replace(
                end,
                id=f"{end.id}_since_{start.id.rpartition('/')[2]}",
                baseline=start,
                truth=truth_between(start.truth, rows),
                end=end,
            )
        return self._pairs[start, end]

    def only(self, scans: Sequence[Entry]) -> "Dataset":
        """One subject's scans, which a tool may also call by their sessions alone."""
        is_study, part = next(own for own in self._parts.values() if scans[0] in own[1].values())
        names = {f"ses-{entry.session:02d}": entry for entry in scans}
        names |= {entry.id: entry for entry in scans}
        return self._view(is_study, {key: own for key, own in part.items() if own in scans}, names)

    def renamed(self, scans: dict[Any, Entry]) -> "Dataset":
        """Scans that a tool knows by the numbers of a BIDS subject and session."""
        return self._view(True, scans, {})

    def _view(self, is_study: bool, scans: dict[Any, Entry], ids: dict[str, Entry]) -> "Dataset":
        view = copy.copy(self)  # which shares the pairs
        view.entries, view._by_id = list(scans.values()), ids
        view._parts = {"": (is_study, scans)}
        return view

    def custom_measures(self) -> list[CustomMeasure]:
        names = self.measures.keys() - CHANGES.values()
        regions: dict[str, set[str]] = {name: set() for name in sorted(names)}
        for row in (row for entry in self.entries for row in entry.truth if row.measure in names):
            regions[row.measure].add(row.region)
        return [
            CustomMeasure(name, self.measures[name].unit, own.pop() if len(own) == 1 else "")
            for name, own in regions.items()
        ]

    @classmethod
    def reopened(cls, manifest: Mapping[str, Any]) -> "Dataset":
        """What a scorecard was made from. It is empty if that has been moved or changed."""
        files = [own for role, own in manifest["inputs"].items() if role.startswith("truth ")]
        with suppress(InputError, OSError, TypeError), hushed():
            if all(fingerprint(Path(own["path"])) == own for own in files):
                paths = (Path(own["path"]) for own in files)
                return cls([path.parents[2 if path.suffix == ".json" else 0] for path in paths])
        return cls([])

    def _read_truth(self, file: Path, manifests: Iterable[Any]) -> dict[str, list[Truth]]:
        """Its rows by scan. What the manifests say of their regions and measures is kept."""
        rows, found = read_truth(file), dict[str, list[Truth]]()
        described: dict[str, Any] = {}
        for manifest in manifests:
            self.regions += [r for r in manifest.get("regions", []) if r not in self.regions]
            described |= manifest.get("measures", {})
        names = dict.fromkeys(row.measure for row in rows)
        for name, own in measures_of({"measures": described}, names).items():
            picklable = replace(own, function=None)
            if (unit := self.measures.setdefault(name, picklable).unit) != own.unit:
                raise InputError(
                    f"{file}: Its {name} is in '{own.unit}', and another's is in '{unit}'. "
                    "Score them apart."
                )
        for row in rows:
            found.setdefault(row.scan, []).append(row)
        return found

    def _result(self, folder: Path, prefix: str, name: str) -> dict[Any, Entry]:
        manifest = read_manifest(folder)
        if "scans" not in manifest or not (folder / "truth.tsv").exists():
            raise InputError(
                f"{folder}: It holds no ground truth. Name a study or a simulation's result."
            )
        self.records.append(folder / "truth.tsv")
        rows, records = self._read_truth(folder / "truth.tsv", [manifest]), manifest["scans"]
        # A synthetic subject differs from its template in shape, and not in time.
        templates = {own.get("baseline") for own in records.values() if "time" not in own}
        warped = {file.partition("/")[0] for file in manifest["files"] if _FIELD.search(file)}
        found: dict[int, Entry] = {}
        sessions: dict[str, list[Entry]] = defaultdict(list)
        for scan, own in records.items():
            subject, baseline = name, found.get(int(own.get("baseline", 0)))
            if "subject" in own:
                subject = f"{name} {own['subject']}"
                baseline = next((e for e in sessions[subject] if e.step == 0), None)
            elif baseline:
                subject = f"{name} {scan}" if baseline.is_template else baseline.subject
            found[int(scan)] = entry = Entry(
                id=prefix + scan,
                subject=subject,
                baseline=baseline,
                step=_step(own),
                session=len(sessions[subject]),
                place=(folder / scan).joinpath,
                truth=rows.get(scan, []),
                is_template=scan in templates,
                record=own,
                had_no_field=scan not in warped,
            )
            sessions[subject].append(entry)
            if not entry.is_template:
                self.recipes.setdefault(subject, (int(scan), {"anat": manifest}))
        return found

    def _study(self, root: Path, prefix: str) -> dict[Any, Entry]:
        layout = StudyLayout(root)
        self.records.append(layout.record)
        found: dict[Any, Entry] = {}
        templates: dict[str, Entry] = {}
        subjects, has_fields = layout.read()["subjects"], _has_fields(layout)
        done = {name: own for name, own in subjects.items() if layout.manifest(name).is_file()}
        if len(done) < len(subjects):
            notify(
                f"{root}: {len(subjects) - len(done)} of its subjects are not made yet.",
                routine=False,
            )
        for subject, own in done.items():
            manifest = json.loads(layout.manifest(subject).read_bytes())
            parts = {kind: manifest[kind] for kind in ("anat", "dwi") if kind in manifest}
            self.recipes[prefix + subject] = 1, parts
            rows, baseline = self._read_truth(layout.truth(subject), parts.values()), None
            records = dict(next(iter(parts.values()))["scans"])
            if records.pop(TEMPLATE, None) is not None:
                place = partial(layout.template, own["group"])
                template = Entry(f"{prefix}{TEMPLATE}", TEMPLATE, None, 0, 0, place, [], True)
                baseline = templates.setdefault(own["group"], template)
            warped = [file for file in manifest["files"] if _FIELD.search(file)]
            for session, (scan, record) in enumerate(records.items()):
                found[int(subject[4:]), session] = entry = Entry(
                    id=prefix + scan,
                    subject=prefix + subject,
                    baseline=baseline,
                    step=_step(record),
                    session=session,
                    place=partial(_in_study, layout, scan),
                    truth=rows.get(scan, []),
                    record=record,
                    had_no_field=has_fields and not any(f"/{scan}_" in own for own in warped),
                )
                baseline = entry if session == 0 else baseline
        return found

    def find(self, text: str, *, later: bool = False, directed: bool = False) -> Entry | None:
        """The scan that an id, a subject's name in another tool, or a path stands for.

        With `later`, the text may name a pair, or only the subject of a single pair. With
        `directed`, A_to_B is the change from A. A registration's name may mean the opposite.
        """
        if entry := self._by_id.get(text := text.strip()):
            return entry
        text = text.replace("\\", "/")
        if later and (pair := re.fullmatch(r"(.+)_to_(.+)_siena(?:/[^/]*)?", text)):
            # SIENA joins the two whole paths, so the first scan is some folders further up.
            start, end = self.find(pair[1]), self.find(pair[2])
            if start and end and start is not end:
                return self.pair(start, end)
        for before, after, since in two_scans(text, directed=later and directed):
            if not (one := self.find(before)):
                continue
            if other := next(filter(None, (self._beside(one, own) for own in after)), None):
                if other is one:
                    return one if one is one.first else None
                return self.pair(other, one) if since else self.pair(one, other)
            if since and (is_id(after[0]) or session_in(after[0]) is not None):
                raise PairError(f"The subject of {one.id} has no scan {after[0]}. Check the name.")
        for name, (is_study, entries) in sorted(self._parts.items(), key=lambda p: -len(p[0])):
            pattern = (
                r"(?<![^\W_])" + r"[\W_]".join(map(re.escape, name.split("/"))) + r"(?![^\W_])"
            )
            if name and not (matches := list(re.finditer(pattern, text))):
                continue
            rest = text[matches[-1].end() :] if name else text
            if entry := (in_bids if is_study else by_number)(rest, entries, later):
                return entry
        return None

    def _beside(self, scan: Entry, text: str) -> Entry | None:
        """The second scan of a pair's name, which need not repeat the folder or the subject."""
        folder = "".join(scan.id.rpartition("/")[:2])
        if (number := session_in(text)) is not None and "_ses-" in scan.id:
            return next((e for e in self._series.get(scan.first, ()) if e.session == number), None)
        return self.find(text) or self.find(folder + text)

    def scans_of_subject(self, text: str) -> list[Entry]:
        """Those of the only subject, or of the one whom a path names."""
        scans = [entry for entry in self.entries if not entry.is_template]
        if len({entry.subject for entry in scans}) == 1:
            return scans
        first = self.find(f"{text}_ses-00")
        return [entry for entry in scans if first and entry.subject == first.subject]


def _step(record: Mapping[str, Any]) -> float:
    return record.get("time", record.get("level_mm")) or 0


def _has_fields(layout: StudyLayout) -> bool:
    """Whether the study's file is there, and did not leave the displacement fields out."""
    with suppress(OSError, ValueError):
        text = (layout.hidden / "study.toml").read_text("utf-8-sig")
        return tomllib.loads(text).get("fields", True) is True
    return False


def _in_study(layout: StudyLayout, scan: str, name: str) -> Path:
    if name == "dwi_lesion.nii.gz":
        return layout.file(scan, "lesion.nii.gz", "dwi")
    return path if (path := layout.file(scan, name)).exists() else layout.file(scan, name, "dwi")
