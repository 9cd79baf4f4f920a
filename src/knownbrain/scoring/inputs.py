"""What each run of a tool is given: copies of its scans, in a place that leads to no truth."""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.results.studies import SUFFIXES, StudyLayout
from knownbrain.scoring.commands import OF_BASELINE, OF_BIDS, OF_PAIR, OF_SCAN, OF_SUBJECT
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.names import file_name
from knownbrain.scoring.options import Pairs

_DIFFUSION = ("dwi.nii.gz", "dwi.bval", "dwi.bvec")
_DESCRIPTION = {"Name": "Brain MRI", "BIDSVersion": "1.10.0", "DatasetType": "raw"}


@dataclass(frozen=True)
class Inputs:
    """Of one run."""

    values: Mapping[str, Any]  # by placeholder: a text, a file, or a list of either
    copies: Mapping[Path, str]  # each file's place in the folder that the tool gets
    texts: Mapping[str, str] = field(default_factory=dict)  # further files, by their place

    @property
    def state(self) -> list[Any]:
        """What changes when they do."""
        files = [path.stat() for path in self.copies]
        return [self.values, [(status.st_size, status.st_mtime_ns) for status in files]]

    def copied_to(self, folder: Path) -> dict[str, Any]:
        """What the placeholders stand for there. A link would lead back, so these are copies."""
        for place in (*self.copies.values(), *self.texts):
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
        for source, place in self.copies.items():
            shutil.copyfile(source, folder / place)
        for place, text in self.texts.items():
            (folder / place).write_text(text, "utf-8")

        def moved(value: Any) -> Any:
            if isinstance(value, list):
                return [moved(own) for own in value]
            return folder / self.copies.get(value, value) if isinstance(value, Path) else value

        return {name: moved(value) for name, value in self.values.items()}


@dataclass(frozen=True, eq=False)
class Assignment:
    """One run's part of the data: a scan, a pair, a subject or all."""

    id: str
    inputs: Inputs
    entry: Entry | None = None  # of a scan or a pair
    scans: Dataset | None = None  # of a run on more, under the names that the tool sees
    is_pair: bool = False


def assignments(used: set[str], dataset: Dataset, pairs: Pairs) -> list[Assignment]:
    """One for each scan, pair or subject that has all that these placeholders ask for."""
    if used & set(OF_BIDS):
        found = list(_of_bids(used, dataset))
    elif used & set(OF_SUBJECT):
        found = list(_of_subjects(used, dataset))
    else:
        others = dataset.all_pairs() if pairs == "all" and used & set(OF_PAIR) else []
        found = [own for entry in (*dataset.entries, *others) if (own := _of_scan(used, entry))]
    if not found:
        names = ", ".join(f"{{{name}}}" for name in sorted(used - {"out", "scan"}))
        raise InputError(f"No scan has all of {names}. Check the tool's placeholders.")
    return found


def _contrasts(entry: Entry) -> dict[str, Path]:
    """Those beside the T1, by their names in a study. A result may have T2 for T2w."""
    names = {f"{own}.nii.gz": f"{own.removesuffix('w')}.nii.gz" for own in SUFFIXES}
    found = {name: entry.file(name) or entry.file(short) for name, short in names.items()}
    return {name: path for name, path in found.items() if path}


def _copies(entry: Entry, path: Path) -> dict[Path, str]:
    """A file under its own name, with the scans or the table that a tool may look for beside it."""
    beside: list[Any] = [entry.file(name) for name in _DIFFUSION]
    if path not in beside:
        beside = list(_contrasts(entry).values()) if path == entry.file("image.nii.gz") else []
    if path == entry.file("labels.nii.gz"):
        beside = [entry.file("labels.tsv")]
    return {own: f"{entry.id}/{own.name}" for own in (path, *beside) if own}


def _image(entry: Entry) -> Path | None:
    return entry.file("image.nii.gz") or entry.file("dwi.nii.gz")


def _files(used: set[str], scan: Entry, baseline: Entry | None) -> Inputs | None:
    """None, if a scan lacks something that is asked for."""
    values, copies = {}, dict[Path, str]()
    for entry, files in ((scan, OF_SCAN), (baseline, OF_BASELINE)):
        for name in filter(used.__contains__, files):
            path = entry and (_image(entry) if name == "image" else entry.file(files[name]))
            if not (entry and path):
                return None
            values[name] = path
            copies |= _copies(entry, path)
    return Inputs(values, copies)


def _of_scan(used: set[str], entry: Entry) -> Assignment | None:
    is_pair, start = bool(used & set(OF_PAIR)), entry.baseline
    if (is_pair and not start) or not (files := _files(used, entry.scan, start)):
        return None
    ids = {"scan": entry.scan.id}
    ids |= {"baseline_scan": start.id} if start and "baseline_scan" in used else {}
    return Assignment(entry.id, Inputs({**files.values, **ids}, files.copies), entry, None, is_pair)


def _of_subjects(used: set[str], dataset: Dataset) -> Iterator[Assignment]:
    for scans in dataset.subjects:
        images = [path for path in map(_image, scans) if path]
        if len(images) < len(scans) or not (files := _files(used, scans[0], scans[0])):
            continue
        copies = dict(files.copies)
        for entry, image in zip(scans, images, strict=True):
            copies |= _copies(entry, image) if "images" in used else {}
        values: dict[str, Any] = {"images": images} if "images" in used else {}
        values |= {"scans": [e.id for e in scans], "times": [e.step for e in scans]}
        inputs = Inputs({**files.values, **values, "baseline_scan": scans[0].id}, copies)
        yield Assignment(file_name(scans[0].subject), inputs, scans=dataset.only(scans))


def _of_bids(used: set[str], dataset: Dataset) -> Iterator[Assignment]:
    """A lone study keeps its subjects' names. Others are numbered in their order."""
    labels = [scans[0].subject.removeprefix("sub-") for scans in dataset.subjects]
    if not (dataset.is_one_study and all(map(str.isdecimal, labels))):
        labels = [f"{n:02d}" for n in range(1, len(labels) + 1)]
    subjects = dict(zip(labels, dataset.subjects, strict=True))
    if "participant_label" not in used:
        yield _as_bids("all", subjects, dataset)
        return
    for label, scans in subjects.items():
        yield _as_bids(f"sub-{label}", {label: scans}, dataset)


def _as_bids(name: str, subjects: Mapping[str, Sequence[Entry]], dataset: Dataset) -> Assignment:
    layout, copies, numbered = StudyLayout(Path("bids")), dict[Path, str](), {}
    texts = {
        "bids/dataset_description.json": json.dumps(_DESCRIPTION),
        "bids/participants.tsv": "participant_id\n" + "".join(f"sub-{n}\n" for n in subjects),
    }
    for label, scans in subjects.items():
        rows = "".join(f"ses-{n:02d}\t{entry.step:g}\n" for n, entry in enumerate(scans))
        texts[f"bids/sub-{label}/sub-{label}_sessions.tsv"] = "session_id\ttime\n" + rows
        for n, entry in enumerate(scans):
            numbered[int(label), n] = entry
            files = {own: entry.file(own) for own in ("image.nii.gz", *_DIFFUSION)}
            for own, path in (files | _contrasts(entry)).items():
                kind = "dwi" if own in _DIFFUSION else "anat"
                place = layout.file(f"sub-{label}_ses-{n:02d}", own, kind).as_posix()
                copies |= {path: place} if path else {}
    values = {"bids": Path("bids"), "participant_label": next(iter(subjects))}
    return Assignment(name, Inputs(values, copies, texts), scans=dataset.renamed(numbered))
