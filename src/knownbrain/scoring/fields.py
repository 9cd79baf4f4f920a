"""A registration tool's transform against the true displacement field."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from knownbrain.core.volumes import Field
from knownbrain.fields.algebra import compose, on_grid
from knownbrain.fields.jacobian import jacobian
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import warp
from knownbrain.formats.raw import read_raw
from knownbrain.formats.volumes import load_labels
from knownbrain.formats.warps import load_field
from knownbrain.scoring import overlap
from knownbrain.scoring.conventions import read_registration
from knownbrain.scoring.datasets import Entry
from knownbrain.scoring.reference import LABELS, Finding, brain_of, label_names, true_file
from knownbrain.scoring.registrations import RegistrationHints
from knownbrain.scoring.time_points import change_between
from knownbrain.scoring.true_field import TrueField
from knownbrain.truth.poses import FORWARD_FILE, between, recorded_pose

#: The true field's loss as a tool's is measured, less the table's. It goes to the truth's side.
SAMPLING = "sampling_error"


def has_true_field(entry: Entry) -> bool:
    """Whether it is known how the scan lies to its baseline."""
    return entry.is_unwarped or any(map(entry.file, ("forward.nii.gz", "anatomy_forward.nii.gz")))


def _true_field(entry: Entry) -> Field:
    """From the baseline's voxels to this scan."""
    if entry.end and entry.baseline:
        return _field_between(entry.baseline, entry.end)
    if entry.baseline is None or entry.file("forward.nii.gz") or not has_true_field(entry):
        return load_field(true_file(entry, "forward"))
    anatomy = None if entry.is_unwarped else load_field(true_file(entry, "anatomy_forward"))
    start, end = recorded_pose(entry.baseline.record), recorded_pose(entry.record)
    return between(load_labels(true_file(entry.baseline, "labels")).grid, start, anatomy, end)


def _field_between(start: Entry, end: Entry) -> Field:
    """From a follow-up's voxels back to the baseline's anatomy, and on to another scan."""
    is_whole = bool(start.file("forward.nii.gz"))  # with any pose in it

    def leg(scan: Entry, direction: str) -> tuple[ScannerTransform, Field | None]:
        own = bool(scan is not scan.first and scan.file("forward.nii.gz"))
        pose = recorded_pose({} if own or (is_whole and scan is scan.first) else scan.record)
        if scan is scan.first or scan.is_unwarped:
            return pose, None
        return pose, load_field(true_file(scan, direction if own else f"anatomy_{direction}"))

    (first, back), (last, there) = leg(start, "backward"), leg(end, "forward")
    anatomy = compose(back, there) if back and there else back or there
    return between(load_labels(true_file(start, "labels")).grid, first, anatomy, last)


def of_field(entry: Entry, path: Path, hints: RegistrationHints) -> Iterator[Finding]:
    """The tool's registration has the baseline fixed, as `forward` has."""
    true, brain = _true_field(entry), brain_of(entry.baseline)
    image = entry.file("image.nii.gz")
    truth = TrueField(true, brain, read_raw(image).grid if image else true.grid)
    found = read_registration(path, hints, truth)
    ratio, true_ratio = jacobian(found).data, jacobian(true).data
    fixed = None
    if entry.baseline and (file := entry.baseline.file("labels.nii.gz")):
        fixed = load_labels(file).data
    regions = (entry, brain, fixed)
    yield from ((region, "volume_loss", loss) for region, loss in _losses(ratio, *regions))
    if fixed is not None and (entry.end or _is_resampled(entry)):
        # On a baseline that was resampled, even the true field smears the change at an edge.
        stated = _losses_of_pair(entry) if entry.end else _losses_by_field(entry, brain, fixed)
        for region, loss in _losses(true_ratio, *regions):
            if region in stated:
                yield region, SAMPLING, loss - stated[region]
    if entry.end:  # the quality of fields is that of those from the baseline
        return
    # Where an edit is all that happened, a tool that does nothing would have the least error.
    if not entry.is_edited or true.data.any():
        errors = np.linalg.norm((found.data - true.data)[brain], axis=1)
        yield "brain", "field_error_mm", float(errors.mean(dtype=float))
        yield "brain", "field_error_95_mm", float(np.percentile(errors, 95))
        yield "brain", "jacobian_error", float(np.abs(ratio - true_ratio)[brain].mean(dtype=float))
    yield "brain", "folded_share", float((ratio[brain] <= 0).mean())
    if fixed is not None:
        moved = warp(load_labels(true_file(entry, "labels")), found).data
        yield LABELS, "label_overlap", float(np.mean(list(overlap.dice(fixed, moved).values())))


def _is_resampled(entry: Entry) -> bool:
    return bool(entry.file(FORWARD_FILE)) and not entry.is_unwarped


def _losses_of_pair(pair: Entry) -> dict[str, float]:
    """As `_losses_by_field`, from a follow-up to another scan."""

    def since_baseline(scan: Entry) -> dict[str, float]:
        if scan is scan.first:
            return {row.region: 0.0 for row in pair.truth}
        labels = load_labels(true_file(scan.first, "labels")).data
        regions = (scan, brain_of(scan.first), labels)
        if scan.is_edited and not _is_resampled(scan):
            return dict(_losses(jacobian(_true_field(scan)).data, *regions))
        return _losses_by_field(*regions)

    assert pair.baseline
    start, end = since_baseline(pair.baseline), since_baseline(pair.scan)
    return {n: change_between("volume_loss", start[n], end[n]) for n in start if n in end}


def _losses_by_field(entry: Entry, brain: np.ndarray, fixed: np.ndarray) -> dict[str, float]:
    """The table's, with the scanner's distortion and without what an edit took."""
    rows = [row for row in entry.truth if row.measure == "volume_loss"]
    stated = {row.region: row.apparent for row in rows if row.apparent is not None}
    if not entry.is_edited:
        return stated
    labels = load_labels(true_file(entry.baseline, "anatomy_labels"))
    field = on_grid(load_field(true_file(entry, "anatomy_forward")), labels.grid)
    ids, rank = np.unique(fixed.ravel(), return_inverse=True)
    of_brain = np.isin(labels.data, ids[2 * np.bincount(rank, brain.ravel()) > np.bincount(rank)])
    own = dict(_losses(jacobian(field).data, entry, of_brain, labels.data))
    return {
        row.region: stated[row.region] - row.achieved + own[row.region]
        for row in rows
        if row.region in stated and row.region in own
    }


def _losses(
    ratio: np.ndarray, entry: Entry, brain: np.ndarray, labels: np.ndarray | None
) -> Iterator[tuple[str, float]]:
    """By the mean of a Jacobian over the baseline's brain, and over each of its labels."""
    if entry.baseline and entry.baseline.file("tissues.nii.gz"):
        yield "brain", 1 - float(ratio[brain].mean(dtype=float))
    if labels is not None:
        ids, rank = np.unique(labels[labels > 0], return_inverse=True)
        means, names = (
            np.bincount(rank, ratio[labels > 0]) / np.bincount(rank),
            label_names([entry]),
        )
        for label, mean in zip(ids.tolist(), means.tolist(), strict=True):
            if names.get(label, "brain") != "brain":
                yield names[label], 1 - mean
