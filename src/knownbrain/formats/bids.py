"""The T1 scans of a BIDS folder."""

import re
from pathlib import Path

from knownbrain.core.errors import InputError


def t1_scans(folder: Path) -> dict[str, list[Path]]:
    """Each subject's scans, in the order of their sessions."""
    found = {}
    for subject in sorted(folder.glob("sub-*")):
        scans = [
            scan
            for pattern in ("anat/*_T1w.nii*", "ses-*/anat/*_T1w.nii*")
            for scan in sorted(subject.glob(pattern), key=_as_counted)
            if not scan.name.startswith(".")
        ]
        if scans:
            found[subject.name] = scans
    if not found:
        raise InputError(
            f"{folder} is no BIDS folder with sub-*/anat/*_T1w.nii.gz. For single scans, give a "
            "list."
        )
    return found


def _as_counted(path: Path) -> list[str | int]:
    """So that ses-2 comes before ses-10."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]
