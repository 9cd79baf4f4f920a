"""Starting a study's folder, resuming in it, and the files that describe it as a whole."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from knownbrain.acquisition.options import DEFAULT_RENDERER
from knownbrain.core.errors import InputError
from knownbrain.formats.writing import explaining_write_errors, whole_file
from knownbrain.results.folder import DESKTOP_LITTER, check_folder, lock, whole_folder
from knownbrain.results.manifest import versions
from knownbrain.results.studies import (
    FORMAT,
    FORMAT_VERSION,
    StudyLayout,
    write_json,
    write_rows,
    write_text,
)
from knownbrain.runtime.locks import claim
from knownbrain.runtime.notices import notify
from knownbrain.study.options import Baseline
from knownbrain.study.plan import Subject
from knownbrain.study.resuming import check_same_study, is_complete
from knownbrain.study.spec import Spec
from knownbrain.study.subject import drafts_of
from knownbrain.truth.table import join_truths

_BIDS_VERSION = "1.10.0"
_RAW_README = """\
Simulated brain MRI, made with knownbrain. The change between a subject's sessions is known, and so
is each subject's group. Both are kept under derivatives/knownbrain, and nowhere else. Leave that
folder out to hand the rest over for a blind test. The baseline is ses-00.
"""
_HIDDEN_README = """\
The truth of the simulated study two folders up. truth.tsv has every scan's change, participants.tsv
has the groups, and study.toml is the file that described the study. Each subject's manifest holds
what was sampled for it, and report.html sums it up. Score a tool against all this with:
knownbrain score
"""
# What BIDS has no name for.
_NOT_BIDS = (
    *("/study.json", "/study.toml", "/truth.tsv", "/failures.tsv", "/templates"),
    "/report.html",
    *("*_manifest.json", "*_truth.tsv", "*.gii", "*forward.nii.gz", "*backward.nii.gz"),
    *("*_pose_*.txt", "*_xfm.txt", "*_lesion_*.nii.gz"),
    *(
        f"*_{name}.nii.gz"
        for name in ("jacobian", "rate", "tissues", "tensors", "lesion", "labels")
    ),
)
_OWN_FILES = (
    "dataset_description.json",
    "README",
    "participants.tsv",
    "participants.json",
    ".bidsignore",
)


def check_place(
    layout: StudyLayout, source: Path, subjects: list[Subject], checksum: str, *, force: bool
) -> bool:
    """Whether the study was begun there. A folder that holds anything else is refused."""
    root = layout.root
    if layout.record.exists():
        if not force:
            check_same_study(layout, source, subjects, checksum)
        return True
    if root.is_dir() and any(item.name not in DESKTOP_LITTER for item in root.iterdir()):
        layout.read()
    check_folder(root, force=False)
    return False


@contextmanager
def opened(
    root: Path, source: Path, spec: Spec, subjects: list[Subject], checksum: str, *, force: bool
) -> Iterator[StudyLayout]:
    """The folder, new or as it was left, for this run alone."""
    layout = StudyLayout(root)
    with claim(root), explaining_write_errors(root):
        is_started = check_place(layout, source, subjects, checksum, force=force)
        if force or not is_started:
            if is_started:
                with _locked(layout):
                    _check_all_ours(layout)
            with whole_folder(root) as draft:
                _start(StudyLayout(draft), source, spec, subjects, checksum)
        elif (before := layout.read()["versions"]["knownbrain"]) != versions()["knownbrain"]:
            notify(
                f"The study was begun with knownbrain {before}. Subjects may differ.", routine=False
            )
        with _locked(layout):
            _sweep(layout)
            _describe(layout, source)
            drafts_of(layout).mkdir(exist_ok=True)
            try:
                yield layout
            finally:
                _sweep(layout)


@contextmanager
def _locked(layout: StudyLayout) -> Iterator[None]:
    with lock(layout.record) as held:
        if held is False:
            raise InputError(f"{layout.root}: Another run is at work here. Let it end.")
        yield


def _sweep(layout: StudyLayout) -> None:
    """Remove what a killed run or worker left."""
    shutil.rmtree(drafts_of(layout), ignore_errors=True)
    for folder in (layout.root, layout.hidden, layout.hidden / "templates"):
        for path in folder.glob(".partial-*"):
            path.unlink(missing_ok=True)


def _check_all_ours(layout: StudyLayout) -> None:
    _sweep(layout)
    ours = {base / name for base in (layout.root, layout.hidden) for name in _OWN_FILES}
    ours |= {layout.hidden / name[1:] for name in _NOT_BIDS if name.startswith("/")}
    for subject, own in layout.read()["subjects"].items():
        ours |= {layout.template(own["group"], f"{name}.nii.gz") for name in ("image", "labels")}
        files = (layout.read_manifest(subject) or {}).get("files", ())
        ours |= {layout.manifest(subject), *(layout.root / name for name in files)}
    for path in layout.root.rglob("*"):
        if not (path.is_dir() or path in ours or path.name in DESKTOP_LITTER):
            raise InputError(
                f"{layout.root}: It holds {path.relative_to(layout.root)}, which knownbrain did "
                "not write and will not delete. Move that away, or name a new folder."
            )


def _describe(layout: StudyLayout, source: Path) -> None:
    """The files that are the same whichever subjects are there. Those that exist are left."""
    maker = {
        "BIDSVersion": _BIDS_VERSION,
        "GeneratedBy": [{"Name": "knownbrain", "Version": versions()["knownbrain"]}],
    }
    writers: dict[Path, Callable[[Path], object]] = {
        layout.hidden / ".bidsignore": partial(write_text, text="\n".join(_NOT_BIDS) + "\n")
    }
    for folder, name, kind, readme in (
        (layout.root, "Simulated brain MRI", "raw", _RAW_README),
        (layout.hidden, "The truth of simulated brain MRI", "derivative", _HIDDEN_README),
    ):
        content = {"Name": name, "DatasetType": kind} | maker
        writers[folder / "dataset_description.json"] = partial(write_json, content=content)
        writers[folder / "README"] = partial(write_text, text=readme)
    writers[layout.hidden / "study.toml"] = partial(shutil.copyfile, source)
    for path, write in writers.items():
        if not (path.is_file() and path.stat().st_size):
            write(path)


def _start(
    layout: StudyLayout, source: Path, spec: Spec, subjects: list[Subject], checksum: str
) -> None:
    _describe(layout, source)
    record: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
    record |= {"checksum": checksum, "seed": spec.seed, "versions": versions()}
    record |= {"default_render": DEFAULT_RENDERER, "diffusion_follows": "anatomy"}
    record["subjects"] = {
        s.id: {
            "group": s.group.name,
            "site": s.site,
            "seed": s.seed,
            "sessions": 1 + len(s.group.follow_ups),
        }
        for s in subjects
    }
    write_json(layout.record, record)


def _origin(baseline: Baseline | None) -> tuple[str | None, str | None]:
    if baseline is None:
        return None, None
    return baseline.name, str(baseline.subject) if baseline.subject else None


def write_tables(
    layout: StudyLayout, spec: Spec, subjects: list[Subject], faults: dict[str, str]
) -> list[Subject]:
    """They list the subjects who are complete, who are returned."""
    done = [subject for subject in subjects if is_complete(layout, subject.id)]
    # Sites would give the groups away, unless every group has the same.
    shared = bool(spec.sites) and len({tuple(spec.sites_of(group)) for group in spec.groups}) == 1
    rows = ((s.id, s.site)[: 1 + shared] for s in done)
    write_rows(layout.root / "participants.tsv", ("participant_id", "site")[: 1 + shared], rows)
    write_rows(
        layout.hidden / "participants.tsv",
        ("participant_id", "group", "site", "seed", "baseline", "freesurfer"),
        ((s.id, s.group.name, s.site, s.seed, *_origin(s.baseline)) for s in done),
    )
    with whole_file(layout.hidden / "truth.tsv") as draft:
        join_truths([layout.truth(subject.id) for subject in done], draft)
    if faults:
        write_rows(
            layout.hidden / "failures.tsv", ("participant_id", "error"), sorted(faults.items())
        )
    else:
        (layout.hidden / "failures.tsv").unlink(missing_ok=True)
    return done
