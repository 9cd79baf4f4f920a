"""Where FreeSurfer and FastSurfer keep a subject's files."""

import os
from dataclasses import dataclass
from pathlib import Path

from knownbrain.core.errors import InputError
from knownbrain.core.surface import HEMISPHERES

_SCANS = ("T1.mgz", "nu.mgz", "orig.mgz", "norm.mgz", "brain.mgz")
_SEGMENTATIONS = ("aparc+aseg.mgz", "aparc.DKTatlas+aseg.mapped.mgz", "aseg.mgz")
_ANNOTS = ("aparc.annot", "aparc.DKTatlas.mapped.annot", "aparc.DKTatlas.annot")
# Since FreeSurfer 7, lh.pial is a link to lh.pial.T1, and copying often loses it.
_SURFACES = {
    "white": ("white", "white.gii", "white.surf.gii"),
    "pial": ("pial", "pial.T2", "pial.FLAIR", "pial.T1", "pial.gii", "pial.surf.gii"),
}


@dataclass(frozen=True)
class SubjectFolder:
    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "SubjectFolder":
        if not Path(path).expanduser().is_dir():
            raise InputError(f"{path}: There is no such folder. Name one that holds mri and surf.")
        return cls(Path(path).expanduser())

    def scan(self) -> Path:
        return self._first("mri", _SCANS) or self._missing("mri/T1.mgz", "the scan as T1")

    def segmentation(self) -> Path | None:
        return self._first("mri", _SEGMENTATIONS)

    def surfaces(self, kind: str) -> list[Path]:
        return [
            self._first("surf", tuple(f"{side}.{name}" for name in _SURFACES[kind]))
            or self._missing(f"surf/{side}.{kind}", f"the surfaces with --{kind}")
            for side in HEMISPHERES
        ]

    def annots(self) -> list[Path] | None:
        pairs = ([self.path / "label" / f"{side}.{n}" for side in HEMISPHERES] for n in _ANNOTS)
        return next((pair for pair in pairs if all(path.is_file() for path in pair)), None)

    def _first(self, folder: str, names: tuple[str, ...]) -> Path | None:
        paths = (self.path / folder / name for name in names)
        return next((path for path in paths if path.is_file() and path.stat().st_size), None)

    def _missing(self, name: str, remedy: str) -> Path:
        raise InputError(
            f"{self.path}: It has no {name}. Name a subject that recon-all has finished, "
            f"or give {remedy}."
        )
