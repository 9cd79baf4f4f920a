"""Writing a study's report, from the files of the subjects who are made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.reports.cohort import CohortReport
from knownbrain.reports.thumbnails import Thumbnail
from knownbrain.results.studies import StudyLayout, write_text
from knownbrain.runtime.notices import hushed, notify
from knownbrain.study.plan import Subject
from knownbrain.study.spec import Spec
from knownbrain.truth.table import read_truth

_MOST_THUMBNAILS = 12


def write_report(
    layout: StudyLayout, spec: Spec, done: Sequence[Subject], faults: Mapping[str, str]
) -> None:
    """Only one subject at a time is in memory, and only a few are looked at."""
    members: dict[str, list[str]] = {group.name: [] for group in spec.groups}
    for subject in done:
        members[subject.group.name].append(subject.id)
    firsts = (_manifests(layout, ids[0]) for ids in members.values() if ids)
    regions = [name for parts in firsts for own in parts for name in own.get("regions", ())]
    baselines = {group.name: min(len(group.baselines), group.count) for group in spec.groups}
    report = CohortReport(layout.read(), regions, baselines)
    for subject in done:
        try:
            truth = read_truth(layout.truth(subject.id))
        except InputError as error:  # the scans are made, and a page must not fail the run
            notify(f"The report leaves out {subject.id}. {error}", routine=False)
            continue
        report.add(subject.id, _manifests(layout, subject.id), truth)
    write_text(layout.report, report.render(faults, list(_thumbnails(layout, members))))
    # A study of an earlier version has no line for it.
    ignored, line = layout.hidden / ".bidsignore", f"/{layout.report.name}"
    if line not in (lines := ignored.read_text("utf-8", "replace").splitlines()):
        write_text(ignored, "\n".join([*lines, line, ""]))


def _manifests(layout: StudyLayout, subject: str) -> list[Any]:
    record = layout.read_manifest(subject) or {}
    return [record[kind] for kind in ("anat", "dwi") if kind in record]


def _thumbnails(layout: StudyLayout, members: Mapping[str, list[str]]) -> Iterator[Thumbnail]:
    def load(scan: str, name: str) -> Any:
        return load_image(path) if (path := layout.file(scan, f"{name}.nii.gz")).exists() else None

    each = min(max(_MOST_THUMBNAILS // len(members), 1), 3)
    chosen = [(subject, group) for group, ids in members.items() for subject in ids[:each]]
    for subject, group in chosen[: 2 * _MOST_THUMBNAILS]:
        manifest = _manifests(layout, subject)[0]
        if manifest["command"] == "dwi":
            continue
        first = f"{subject}_ses-00"
        with suppress(InputError), hushed():
            anatomy = layout.file(first, "anatomy_labels.nii.gz")
            grid = (load_labels(anatomy) if anatomy.exists() else load(first, "image")).grid
            yield Thumbnail.of(f"{subject}, {group}", manifest, grid, load)
