"""The baselines in a BIDS folder."""

from pathlib import Path

from knownbrain.formats.bids import t1_scans


def in_bids_folder(folder: Path) -> list[dict[str, str]]:
    """Each subject's first T1 scan, with its FreeSurfer folder if the derivatives have one."""
    found = []
    for subject, (first, *_) in t1_scans(folder).items():
        names = ("_".join(first.relative_to(folder).parts[:-2]), subject)
        folders = (folder / "derivatives" / "freesurfer" / name for name in names)
        own = next((path for path in folders if (path / "mri").is_dir()), None)
        found.append({"image": str(first)} | ({"subject": str(own)} if own else {}))
    return found
