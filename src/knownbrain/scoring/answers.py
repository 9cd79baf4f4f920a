"""Gathering all that the tools answered, from files and from folders."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.formats.raw import require_file
from knownbrain.runtime.notices import notify
from knownbrain.scoring import fields, folders, lesions, printed, volumes
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.gathering import Answer, Gatherer
from knownbrain.scoring.regions import truth_keys
from knownbrain.scoring.registrations import (
    RegistrationHints,
    has_usual_name,
    is_by_product,
    is_transform,
)
from knownbrain.scoring.segmentations import Segmentations, tissue_of
from knownbrain.scoring.tables import Quality
from knownbrain.scoring.values import Values
from knownbrain.truth.measures import LESION_VOLUME, LESIONS

_VOLUME = re.compile(r".*\.(nii|nii\.gz|mgz|mha|nrrd)", re.I)


class Answers:
    def __init__(
        self,
        dataset: Dataset,
        measure: str | None,
        scans: Sequence[str],
        hints: Mapping[str | None, RegistrationHints],  # by tool, and under None for any other
    ) -> None:
        self._dataset, self._keys, self._hints = dataset, truth_keys(dataset), hints
        self._gatherer = Gatherer(dataset, measure, scans)
        self._segmentations = Segmentations()
        self._judged: set[tuple[str, str, str]] = set()
        self._edited: dict[str, list[str]] = defaultdict(list)  # registered scans, by tool
        self.values: dict[str, Values] = {}
        self.qualities: list[Quality] = []
        self.expected: Counter[tuple[str, ...]] = Counter()
        self._has_lesions = LESION_VOLUME.name in dataset.measures
        self._able = cache(lambda kind: sum(volumes.can_judge(kind, e) for e in dataset.entries))
        self.thickness: dict[tuple[str, str], dict[Entry, Path]] = defaultdict(dict)

    @property
    def has_any(self) -> bool:
        return bool(self.qualities or self.thickness or any(map(self.has, self.values)))

    def has(self, tool: str) -> bool:
        """Whether a tool has given anything that could be scored."""
        return bool(
            (tool in self.values and self.values[tool].spellings)
            or any(quality.tool == tool for quality in reversed(self.qualities))
            or any(own == tool for own, _ in self.thickness)
        )

    def of(self, tool: str) -> Values:
        if tool not in self.values:
            self.values[tool] = Values(tool, self._keys)
        return self.values[tool]

    def add(self, tool: str | None, given: Sequence[Answer]) -> None:
        """Files, folders and DataFrames. Only together do they show several kinds of run."""
        tables, maps = [], []
        for own in given:
            if own.sheet:
                tables.append(own)
                continue
            in_folder = own.path.is_dir()
            files = self._known_in(own.path) if in_folder else [own.path]
            if not (files or own.entry):
                raise InputError(
                    f"{own.path}: It holds no file that knownbrain knows. Name the files."
                )
            for file in files:
                answer = replace(own, path=file, in_folder=in_folder)
                with blame(file):
                    require_file(file)
                    if folders.map_side(file):
                        maps.append(answer)
                    elif tissue_of(file):
                        self._add_fractions(tool or (own.path.name if in_folder else None), answer)
                    elif _VOLUME.fullmatch(file.name) or is_transform(file):
                        self._add_volume(tool or (own.path.name if in_folder else None), answer)
                    else:
                        tables.append(answer)
        self._gatherer.add_tables(tool, tables, self.of)
        self._gatherer.add_maps(tool or "thickness", maps, self.thickness)

    def _known_in(self, folder: Path) -> list[Path]:
        files = folders.files_in(folder)
        known = list(_known_among(files))
        passed = (path.name for path in set(files) - set(known) if has_usual_name(path))
        if others := [*folders.unread_tables(files, known), *sorted(set(passed))]:
            text = f"Files that are read only if they are named: {some(others)}."
            self._gatherer.leave_unread(folder, text)
        return known

    def _add_fractions(self, tool: str | None, answer: Answer) -> None:
        tool = tool or "partial volumes"
        if (entry := self._gatherer.entry(tool, "", answer, later=False)) and not entry.end:
            self._segmentations.add_fractions(self.of(tool), entry, answer.path)

    def count_labels(self) -> None:
        """Once all is read, for the tools that have given their volumes in no other way."""
        for tool in self._segmentations.tools_with_labels:
            if not self.of(tool).spellings:
                self._segmentations.count_labels(self.of(tool))

    def _add_volume(self, tool: str | None, answer: Answer) -> None:
        file, entry = answer.path, answer.entry
        if (kind := volumes.kind_of(file)) is None:
            raise InputError(
                "Its name does not say what it is. Put forward, labels, detected or image in it, "
                "or call partial volumes gm, wm and csf. "
                "A displacement field must have the baseline fixed."
            )
        tool, entries = tool or kind, self._dataset.entries
        if kind == "detected" and "dwi" not in file.name.lower() and self._has_lesions:
            kind = "new lesions" if lesions.shows_only_new(file) else "lesions"
        elif answer.in_folder and folders.LESION_NAMES.fullmatch(file.name):
            return
        if kind == "detected" and not (entry or self._dataset.find(str(file.absolute()))):
            ill = [e for e in entries if any(row.lesion_share for row in e.truth)]
            last = [e for e in ill if e.step == max(other.step for other in ill)] or entries[:1]
            for region, measure, value in volumes.of_detection(last, file):
                self.qualities.append(Quality(tool, "all", "all", region, measure, value))
            return
        later = kind in ("field", "new lesions")
        if (entry := self._gatherer.entry(tool, "", answer, later=later)) is None:
            return
        if kind in volumes.OF_LESIONS and not volumes.can_judge(kind, entry):
            self._gatherer.leave_unread(file, f"Its scan has no truth of {kind}.")
            return
        if entry.end and kind != "field":  # it is judged in the pair with its baseline
            return
        if (key := (tool, entry.id, kind)) in self._judged:
            raise InputError(
                f"{tool} has two such files for {entry.id}. Give each run its own tool's name in "
                f"{spelled('--measured')}."
            )
        self._judged.add(key)
        if kind == "labels":
            self._segmentations.add_labels(tool, entry, file)
        if kind == "field" and entry.is_edited:
            self._edited[tool].append(entry.id)
        hints = self._hints.get(tool, self._hints[None])
        for region, measure, value in volumes.findings_of(kind, entry, file, entries, hints):
            if measure == "volume_loss" or (
                region == LESIONS and measure in self._dataset.measures
            ):
                self.of(tool).add(entry, region, measure, value)
                continue
            if measure == fields.SAMPLING:
                self.of(tool).sampling_errors.add(entry, region, "volume_loss", value)
                continue
            self.qualities.append(Quality(tool, entry.id, entry.subject, region, measure, value))
            if kind in volumes.OF_LESIONS:  # a scan without such lesions has none to miss
                if (place := (tool, region, measure)) not in self.expected:
                    self.expected[place] = self._able(kind)
                self.expected[place] -= math.isnan(value)
            elif (tool, measure) not in self.expected:
                able = [e for e in entries if volumes.can_judge(kind, e)]
                ill = [e for e in able if any(row.lesion_share for row in e.truth)]
                self.expected[tool, measure] = len(ill if measure == "sensitivity" else able)

    def tell(self) -> None:
        """Of the scans, files and columns that were left out, and of truths that are partial."""
        self._gatherer.tell()
        for tool, scans in self._edited.items():
            notify(
                f"{tool}: In {some(scans, 3)}, tissue was changed without a displacement field, as "
                "by thinning. Its volume losses are held against the whole loss, of which even "
                "the true field lacks that part. Any field and Jacobian errors are against that "
                "field, and so charge a tool for following the changed tissue.",
                routine=False,
            )


def known_files(folder: Path) -> Iterator[Path]:
    return _known_among(folders.files_in(folder))


def _known_among(files: list[Path]) -> Iterator[Path]:
    tables, transforms = folders.tables_among(files), set(filter(has_usual_name, files))
    tables = tables or set(filter(folders.is_bids_table, files))
    segmented = {p for p in files if tissue_of(p) or folders.BIDS_LABELS.fullmatch(p.name)}
    has_numbers = (transforms or segmented) and (tables or any(map(printed.holds_answer, files)))
    if has_numbers or segmented:
        transforms = {path for path in transforms if not is_by_product(path)}
    if has_numbers or transforms:  # to which those only led
        segmented.clear()
    masks = {path for path in files if folders.LESION_NAMES.fullmatch(path.name)}
    if masks and any(map(printed.holds_answer, files)):
        masks.clear()
    for path in files:
        wanted = path in tables or path in transforms or path in masks or path in segmented
        if wanted or folders.is_shared_map(path) or folders.VOLUME_NAMES.fullmatch(path.name):
            yield path
