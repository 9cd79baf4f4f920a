"""The folders of FreeSurfer and FastSurfer among a BIDS data set's derivatives."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from knownbrain.formats.bids_names import as_counted
from knownbrain.formats.subjects import SubjectFolder

_DEEPEST = 7  # as in Clinica's caps/subjects/sub-01/ses-M000/t1/freesurfer_cross_sectional/NAME
_NOT_THERE = re.compile(r"\..*|anat|func|dwi|fmap|pet|figures|logs?|work|.*_wf|knownbrain")
_SUBJECT, _SESSION = (re.compile(rf"(?:^|[/_.]){key}-([^\W_]+)") for key in ("sub", "ses"))
_LOGS = ("recon-all.cmd", "recon-all.done", "recon-all.log", "deep-seg.log", "recon-surf.log")
_LOG_BYTES = 1 << 20


@dataclass(frozen=True)
class Recon:
    """A subject's folder, and what its place says."""

    path: Path
    session: str | None
    is_longitudinal: bool  # it lies in the space of the subject's template

    @property
    def folder(self) -> SubjectFolder:
        return SubjectFolder(self.path)

    def logged_scans(self) -> set[str]:
        """The names of the T1 files that its logs mention."""
        names = set()
        for path in (self.path / "scripts" / name for name in _LOGS):
            try:
                with path.open("rb") as file:
                    text = file.read(_LOG_BYTES).decode(errors="replace")
            except OSError:
                continue
            names |= set(re.findall(r"sub-[\w+-]{1,200}?_T1w(?=\.nii)", text))
        return names


def places_of(folder: Path) -> list[Path]:
    """Where a data set may keep them. `sourcedata` also holds DICOM files, and is not walked."""
    beside = [folder.absolute().parent / "derivatives"] * (folder.name == "rawdata")
    return [folder / "derivatives", *sorted(folder.glob("sourcedata/*[sS]urfer*")), *beside]


def recons_in(places: Sequence[Path], subjects: Collection[str]) -> dict[str, list[Recon]]:
    """By subject, such as sub-01, and the most complete and direct first."""
    found = defaultdict(list)
    for place in places:
        for path in _walk(place, ()):
            where = Path(place.name, path.relative_to(place)).as_posix()
            # In X.long.BASE, only X says whose it is.
            own, long, _ = where.partition(".long.")
            labels = _SUBJECT.findall(own) or re.split(r"[_.]", path.name)[:1]
            name = path.name if path.name in subjects else f"sub-{labels[-1]}"
            if name in subjects:
                session = next(reversed(_SESSION.findall(own)), None)
                found[name].append(Recon(path, session, bool(long)))
    for recons in found.values():
        recons.sort(key=lambda recon: as_counted(recon.path.parent), reverse=True)  # newest release
        recons.sort(key=_rank)
    return dict(found)


def _rank(recon: Recon) -> tuple[bool, ...]:
    path = recon.path
    return (
        recon.folder.segmentation() is None,
        recon.is_longitudinal or (path / "base-tps").exists(),
        not any(path.glob("surf/lh.white*")),
        path.parent.parts[-2:] != ("derivatives", "freesurfer"),
        "fastsurfer" in "/".join(path.parts[-4:]).casefold(),
        recon.session is None,
    )


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    try:
        if (real := folder.resolve()) in above:
            return
        with os.scandir(folder) as entries:
            names = sorted(entry.name for entry in entries if entry.is_dir())
    except (OSError, RuntimeError):  # it is not there, is closed to us, or is a loop of links
        return
    if "mri" in names and any(p.suffix == ".mgz" for p in (folder / "mri").glob("*")):
        yield folder
    elif len(above) < _DEEPEST:
        for name in names:
            if not _NOT_THERE.fullmatch(name):
                yield from _walk(folder / name, (*above, real))
