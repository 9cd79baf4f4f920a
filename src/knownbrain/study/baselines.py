"""The baselines in a BIDS folder."""

from pathlib import Path

from knownbrain.core.errors import InputError


def in_bids_folder(folder: Path) -> list[dict[str, str]]:
    """Each subject's first T1 scan, with its FreeSurfer folder if the derivatives have one."""
    found = []
    for subject in sorted(folder.glob("sub-*")):
        scans = [
            *sorted(subject.glob("anat/*_T1w.nii*")),
            *sorted(subject.glob("ses-*/anat/*_T1w.nii*")),
        ]
        if scans := [scan for scan in scans if not scan.name.startswith(".")]:
            names = ("_".join(scans[0].relative_to(folder).parts[:-2]), subject.name)
            folders = (folder / "derivatives" / "freesurfer" / name for name in names)
            own = next((path for path in folders if (path / "mri").is_dir()), None)
            found.append({"image": str(scans[0])} | ({"subject": str(own)} if own else {}))
    if not found:
        raise InputError(
            f"{folder} is no BIDS folder with sub-*/anat/*_T1w.nii.gz. For single scans, give a "
            "list."
        )
    return found
