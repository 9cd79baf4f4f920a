"""Where a study keeps its files: blind BIDS scans, and the truth among its derivatives."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.anatomy.labels.atlas import Atlas, Tissue
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.core.errors import InputError, blame, require_version
from knownbrain.core.volumes import Labels
from knownbrain.formats.writing import whole_file
from knownbrain.results.scan import TO_IMAGE
from knownbrain.truth.table import write_table

FORMAT = "knownbrain-study"
FORMAT_VERSION = 2
TEMPLATE = "template"  # the baseline of a sampled brain
#: Those that BIDS has for anatomical images, beside T1w.
SUFFIXES = ("FLAIR", "T2w", "PDw", "T2starw", "PDT2", "UNIT1", "angio", "inplaneT1", "inplaneT2")
_RAW = {"image.nii.gz": "T1w.nii.gz"} | {
    f"dwi.{end}": f"dwi.{end}" for end in ("nii.gz", "bval", "bvec")
}
_RAW |= {f"{suffix}.nii.gz": f"{suffix}.nii.gz" for suffix in SUFFIXES}
_CLASSES = {own: own.name if len(own.name) < 4 else own.name.lower() for own in Tissue}
_IN_BIDS = {"labels.nii.gz": "dseg.nii.gz", "labels.tsv": "dseg.tsv"} | {
    f"{name}.nii.gz": f"label-{name.upper()}_probseg.nii.gz" for name in ("csf", "gm", "wm")
}
_IN_BIDS |= {suffix + TO_IMAGE: f"from-{suffix}_to-T1w_mode-image_xfm.txt" for suffix in SUFFIXES}


def bids_suffix(contrast: str) -> str:
    """`T2w` for `T2` or `t2w`."""
    for suffix in SUFFIXES:
        if suffix.lower() in (contrast.lower(), contrast.lower() + "w"):
            return suffix
    raise InputError(f"BIDS has no suffix {contrast}. Choose from: {', '.join(SUFFIXES)}.")


@dataclass(frozen=True)
class StudyLayout:
    root: Path

    @property
    def hidden(self) -> Path:
        return self.root / "derivatives" / "knownbrain"

    @property
    def record(self) -> Path:
        return self.hidden / "study.json"

    @property
    def report(self) -> Path:
        return self.hidden / "report.html"

    def manifest(self, subject: str) -> Path:
        """It is written last, and lists the subject's files."""
        return self.hidden / subject / f"{subject}_manifest.json"

    def read_manifest(self, subject: str) -> dict[str, Any] | None:
        """None if it is missing or damaged."""
        try:
            manifest = json.loads(self.manifest(subject).read_bytes())
            ours = all(isinstance(name, str) for name in manifest["files"])
            return manifest if ours and isinstance(manifest.get("bytes", {}), dict) else None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None

    def truth(self, subject: str) -> Path:
        return self.hidden / subject / f"{subject}_truth.tsv"

    def file(self, scan: str, name: str, kind: str = "anat") -> Path:
        """`name` is the file's in a result folder, and `scan` is such as sub-01_ses-00."""
        base = (self.root if name in _RAW else self.hidden).joinpath(*scan.split("_"), kind)
        plain = name if kind == "dwi" and name not in _RAW else (_RAW | _IN_BIDS).get(name, name)
        return base / f"{scan}_{plain}"

    def files_of(self, scan: str, listed: Iterable[str]) -> dict[str, Path]:
        """Those of a subject's files that are this scan's, by their names in a result folder."""
        names = {own: name for name, own in (_RAW | _IN_BIDS).items()}
        kinds: dict[str, dict[str, Path]] = {"anat": {}, "dwi": {}}
        for file in listed:
            if own := re.fullmatch(rf"(?:[\w-]+/)+(anat|dwi)/{re.escape(scan)}_([\w.-]+)", file):
                kinds[own[1]][names.get(own[2], own[2])] = self.root / file
        if kinds["anat"] and (labels := kinds["dwi"].pop("labels.nii.gz", None)):
            kinds["dwi"]["dwi_labels.nii.gz"] = labels
        if "lesion.nii.gz" in kinds["anat"] and (lesion := kinds["dwi"].get("lesion.nii.gz")):
            kinds["dwi"]["dwi_lesion.nii.gz"] = lesion
        return kinds["dwi"] | kinds["anat"]

    def template(self, group: str, name: str) -> Path:
        return self.hidden / "templates" / f"{group}_{name}"

    def read(self) -> dict[str, Any]:
        try:
            record = json.loads(self.record.read_bytes())
            ours = record["format"] == FORMAT and isinstance(record["subjects"], dict)
            ours &= isinstance(record["format_version"], int)
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            ours = False
        if not ours:
            raise InputError(f"{self.root}: It is no study of knownbrain's. Name a new folder.")
        with blame(self.root):
            require_version(record["format_version"], FORMAT_VERSION)
        return dict(record)


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as draft:
        draft.write_text(text, "utf-8", newline="\n")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def write_label_table(path: Path, labels: Labels, atlas: Atlas) -> None:
    """A dseg.tsv, without which BIDS takes 1, 2 and 3 for grey matter, white matter and CSF."""
    # An atlas of names alone calls all its labels grey matter, and has an empty group of that.
    has_classes = atlas.groups.get("gm") != ()
    rows = []
    for index in Segmentation.unchecked(labels, atlas).ids[1:].tolist():
        label = atlas.labels.get(index)
        known = label and label.classified and has_classes
        kind = _CLASSES[label.tissue] if label and known else None
        rows.append((index, label.name if label else str(index), kind))
    write_rows(path, ("index", "name", "class"), rows)


def write_rows(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with whole_file(path) as draft:
        write_table(draft, header, rows)
