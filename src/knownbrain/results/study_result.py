"""A study's folder as one result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.results.result import Result
from knownbrain.results.scan import Scan, Scans, read_scan
from knownbrain.results.studies import TEMPLATE, StudyLayout
from knownbrain.runtime.notices import notify
from knownbrain.truth.table import read_truth


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StudyResult(Result):
    """The scans of all its subjects, by their BIDS ids, and their ground truth."""

    def save(self, *_: Any, **__: Any) -> Path:
        raise InputError("A study cannot be saved as a result folder. Copy its own folder.")


def load_study(root: Path) -> StudyResult:
    """Subjects who are not made yet are left out, with a notice."""
    layout = StudyLayout(root)
    record = layout.read()
    manifest: dict[str, Any] = record | {"scans": {}, "regions": [], "measures": {}, "notices": []}
    done = [subject for subject in record["subjects"] if layout.manifest(subject).exists()]
    if lacking := len(record["subjects"]) - len(done):
        notify(text := f"{root}: {lacking} of its subjects are not made yet.", routine=False)
        manifest["notices"].append(text)
    makers = []
    for subject in done:
        own = layout.read_manifest(subject) or {}
        if not (parts := [own[kind] for kind in ("anat", "dwi") if "scans" in own.get(kind, ())]):
            raise InputError(f"{layout.manifest(subject)}: It is damaged. Run the study again.")
        for part in parts:
            manifest["measures"] |= part.get("measures", {})
            for key in ("regions", "notices"):
                manifest[key] = list(dict.fromkeys([*manifest[key], *part.get(key, ())]))
        facts = {"subject": subject, "group": record["subjects"][subject]["group"]}
        scanner = {"scanner": parts[0].get("options", {}).get("scanner")}
        for name, scan in parts[0]["scans"].items():
            if name != TEMPLATE:
                manifest["scans"][name] = (
                    scan | facts | {"view": parts[0].get("view"), "options": scanner}
                )
                makers.append(partial(_load_session, layout, subject, name, own, parts[0]["scans"]))
    truth = tuple(row for subject in done for row in read_truth(layout.truth(subject)))
    return StudyResult(scans=Scans(makers), truth=truth, manifest=manifest)


def _load_session(
    layout: StudyLayout, subject: str, name: str, manifest: Any, records: Mapping[str, Any]
) -> Scan:
    if layout.read_manifest(subject) != manifest:
        raise InputError(f"{layout.root}: It was replaced since it was opened. Load it again.")
    files = layout.files_of(name, manifest["files"])
    # A study may leave out the anatomy's fields, and the poses alone would be a wrong truth.
    baseline = records[f"{subject}_ses-00"] if "anatomy_forward.nii.gz" in files else None
    return read_scan(name, files, records[name], baseline)
