"""A scan with its brain mask and tissues, in memory and as a folder."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.core.threads import run_jobs
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.formats.writing import save_volume
from knownbrain.results.folder import result_folder
from knownbrain.results.manifest import read_manifest, write_manifest

TISSUES = ("csf", "gm", "wm")
_FILES = {name: f"{name}.nii.gz" for name in ("image", *TISSUES, "mask", "labels")}


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared:
    """What `prepare` makes of a scan. Every volume is on that scan's grid."""

    image: Image  # without its bias field
    mask: Labels  # 1 in the brain
    labels: Labels  # 0 outside, 1 CSF, 2 grey matter, 3 white matter
    csf: Image  # the three fractions sum to 1 in the mask
    gm: Image
    wm: Image
    manifest: Mapping[str, Any]

    @property
    def notices(self) -> tuple[str, ...]:
        """The choices that knownbrain made for you, and its doubts."""
        return tuple(self.manifest.get("notices", ()))

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> Path:
        """Write the folder, whole or not at all. `force` replaces an earlier result."""
        with result_folder(folder, self.manifest, force=force) as draft:
            run_jobs(partial(save_volume, getattr(self, n), draft / f) for n, f in _FILES.items())
            if report:
                from knownbrain.results.reports.prepared import page

                (draft / "report.html").write_text(page(self), "utf-8", "replace")
            files = [*["report.html"] * report, *_FILES.values()]
            write_manifest({**self.manifest, "files": files}, draft)
        return Path(folder).expanduser().resolve()


def load_prepared(folder: str | os.PathLike[str]) -> Prepared:
    """Read a folder of `prepare` back."""
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    if manifest.get("command") != "prepare":
        raise InputError(f"{folder}: It was not made by `knownbrain prepare`. Name one that was.")
    volumes: dict[str, Any] = {
        name: (load_labels if name in ("mask", "labels") else load_image)(path / file)
        for name, file in _FILES.items()
    }
    return Prepared(manifest=manifest, **volumes)
