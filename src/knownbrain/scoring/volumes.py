"""A tool's labels, detections and images against the true ones."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from knownbrain.anatomy.labels.atlas import BRAIN, TISSUE_LABELS, Tissue
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.anatomy.labels.segmentation import some
from knownbrain.anatomy.labels.tissue_order import MOST_TISSUE_ID
from knownbrain.core.errors import InputError, blame
from knownbrain.core.volumes import Labels
from knownbrain.formats.raw import read_raw
from knownbrain.formats.tensors import load_tensors
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.registration.regridding import resample_to_grid
from knownbrain.runtime.notices import hushed, notify
from knownbrain.scoring import label_ids, overlap
from knownbrain.scoring.datasets import Entry
from knownbrain.scoring.fields import has_true_field, of_field
from knownbrain.scoring.lesions import has_lesions, of_lesions
from knownbrain.scoring.reference import (
    LABELS,
    Finding,
    brain_of,
    label_names,
    true_file,
)
from knownbrain.scoring.registrations import RegistrationHints, is_transform

#: The kinds of a mask that was `detected`, where the truth has white-matter lesions.
OF_LESIONS = ("lesions", "new lesions")
_LEAST_OF_BRAIN = 0.2
_NAMING_SCANS = 200  # a baseline has no rows of truth, and takes its labels' names from others
_NAMES = {
    "detected": r"detect|lesion",
    "labels": r"label|seg|^p0",
    "image": r"image|t1w",
}


def kind_of(path: Path) -> str | None:
    """From its name. An inverse field is none, since it would be scored with the wrong sign."""
    if is_transform(path):
        return "field"
    name = path.name.lower()
    if re.search("backward|inv(?!ivo)|warped" + "|prob" * ("lesion" not in name), name):
        return None
    return next((kind for kind, words in _NAMES.items() if re.search(words, name)), None)


def can_judge(kind: str, entry: Entry) -> bool:
    """Whether a scan has the truth for that kind of answer."""
    if kind == "field":
        return has_true_field(entry)
    if kind in OF_LESIONS:
        return has_lesions(entry) and (kind == "lesions" or entry.is_scored)
    return bool(entry.file(f"{'lesion' if kind == 'detected' else kind}.nii.gz"))


def _matched_labels(
    entry: Entry | None, true: Labels, path: Path, names: dict[int, str]
) -> label_ids.Matched:
    stored = Labelling.read(path, None)
    found = replace(stored, labels=resample_to_grid(stored.labels, true.grid, path))
    scan = load_image(file) if entry and (file := entry.file("image.nii.gz")) else None
    atlas = found.atlas
    with suppress(InputError), hushed():
        atlas = found.segmentation(scan if scan and scan.grid.matches(true.grid) else None).atlas
    own, tissues = found.labels.data, entry and entry.file("tissues.nii.gz")
    are_tissues = true.data.max() <= MOST_TISSUE_ID and "gm" in names.values()
    if atlas and tissues and (atlas.zero_is_fixed or are_tissues):
        classes = load_labels(tissues).data
        # Tissue labels may lack the CSF that was added around them, which is not the tool's fault.
        if true.data.max() <= max(Tissue):
            classes = classes * (true.data > 0)
        if np.count_nonzero(own) < _LEAST_OF_BRAIN * np.isin(classes, BRAIN).sum():
            atlas = None  # a few structures that count from 1
        elif not np.array_equal(classes, true.data) or atlas.labels != TISSUE_LABELS.labels:
            return label_ids.as_tissues(classes, own, atlas)
    return label_ids.matched(true.data, names, own, atlas)


def _is_in_diffusion_space(entry: Entry, path: Path) -> bool:
    """Beside a T1, the tensors have labels of their own, which the scanner's pose did not move."""
    if not (labels := entry.file("dwi_labels.nii.gz")):
        return False
    grid = read_raw(path).grid
    files = (labels, true_file(entry, "image"))
    on_tensors, on_t1 = (grid.matches(read_raw(file).grid) for file in files)
    if found := on_tensors if on_tensors != on_t1 else "dwi" in path.name.lower():
        notify(f"{path.name} is held against the labels of the diffusion scan, and not the T1's.")
    return found


def of_labels(entry: Entry, path: Path, entries: Sequence[Entry]) -> Iterator[Finding]:
    """Tissue classes are held against the true tissues, and other labels against the labels."""
    own_space = _is_in_diffusion_space(entry, path)
    labels = load_labels(true_file(entry, "dwi_labels" if own_space else "labels"))
    of_tensors = own_space or not entry.file("image.nii.gz")
    names = label_names([*entries[:_NAMING_SCANS], entry], of_tensors=of_tensors)
    match = _matched_labels(None if own_space else entry, labels, path, names)
    if match.how:
        notify(f"The labels in {path.name} are {match.how}.")
    spacing = labels.grid.spacing
    true, own, names = match.true, match.found, dict(match.names)
    scores = {
        n: value for n, value in overlap.dice(true, own).items() if (own == n).any() or n in names
    }
    distances = {n: overlap.surface_distance(true == n, own == n, spacing) for n in scores}
    if not any(scores.values()):
        raise InputError("None of its labels overlaps the true one. Does it use the same ids?")
    if lacking := [names[n] for n in scores if np.isnan(distances[n])]:
        text = f"{path.name} lacks {some(lacking)}, whose Dice of 0 counts in the mean."
        notify(text, routine=len(lacking) < 0.25 * len(scores))
    for measure, values in (("dice", scores), ("surface_distance_mm", distances)):
        yield LABELS, measure, float(np.nanmean(list(values.values())))
        yield from ((names.get(n, str(n)), measure, value) for n, value in values.items())


def _true_pathology(entry: Entry) -> Path:
    return true_file(entry, "dwi_lesion" if has_lesions(entry) else "lesion")


def of_detection(entries: list[Entry], path: Path) -> Iterator[Finding]:
    """Against one scan's lesion, or against the voxels that at least half of several have."""
    tensors = load_tensors(true_file(entries[0], "tensors"), "fsl")
    shared = sum(load_labels(_true_pathology(entry)).data for entry in entries) >= len(entries) / 2
    values = load_image(path)
    if len(np.unique(values.data)) > 2 or values.data.min() < 0:
        raise InputError("It is no mask. Threshold it first, with 1 for what was detected.")
    found, inside = (
        resample_to_grid(Labels(values.data > 0, values.grid), tensors.grid, path),
        tensors.data.any(axis=3),
    )
    for measure, value in overlap.detection(
        np.asarray(shared)[inside], found.data[inside] > 0
    ).items():
        yield "lesion" if len(entries) == 1 else "the group's lesion", measure, value


def of_image(entry: Entry, path: Path) -> Iterator[Finding]:
    true = load_image(true_file(entry, "image"))
    made = resample_to_grid(load_image(path), true.grid, path)
    for (region, measure), value in overlap.image_similarity(
        true.data, made.data, brain_of(entry)
    ).items():
        yield region, measure, value


def findings_of(
    kind: str, entry: Entry, path: Path, entries: Sequence[Entry], hints: RegistrationHints
) -> list[Finding]:
    with blame(path):
        if kind == "field":
            return list(of_field(entry, path, hints))
        if kind in OF_LESIONS:
            return list(of_lesions(entry, path))
        if kind == "labels":
            return list(of_labels(entry, path, entries))
        return list(of_detection([entry], path) if kind == "detected" else of_image(entry, path))
