"""A simulation's result, in memory and as a folder."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.core.threads import run_jobs, use_threads
from knownbrain.core.volumes import Field, Image, Labels
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.formats.warps import load_field, save_field
from knownbrain.formats.writing import save_volume
from knownbrain.results.folder import check_folder, whole_folder
from knownbrain.results.manifest import read_manifest, write_manifest
from knownbrain.results.truth import Truth, read_truth, write_truth

_SUFFIX = ".nii.gz"
_STANDARD = ("forward", "backward", "image", "jacobian", "labels")
_READERS: dict[str, Callable[[Path], Any]] = {
    "labels": load_labels,
    "tissues": load_labels,
    "forward": load_field,
    "backward": load_field,
    "force": load_field,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """One scan of a result. The baseline, `00`, has no fields."""

    name: str
    image: Image
    labels: Labels | None = None
    forward: Field | None = None  # on the baseline: where each point went
    backward: Field | None = None  # its inverse, which pulls the baseline into this scan
    jacobian: Image | None = None  # of `forward`: the new volume over the old
    extras: Mapping[str, Image | Labels | Field] = field(default_factory=dict)

    def _files(self) -> Iterator[tuple[str, Image | Labels | Field]]:
        volumes = {name: getattr(self, name) for name in _STANDARD} | dict(self.extras)
        for name, volume in volumes.items():
            if volume is not None:
                yield f"{self.name}/{name}{_SUFFIX}", volume


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The scans, their truth, and the record of how they were made."""

    scans: tuple[Scan, ...]
    truth: tuple[Truth, ...]
    manifest: Mapping[str, Any]

    @property
    def notices(self) -> tuple[str, ...]:
        """The choices that knownbrain made for you."""
        return tuple(self.manifest.get("notices", ()))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        force: bool = False,
        report: bool = True,
        threads: int | None = None,
    ) -> Path:
        """Write the result folder, whole or not at all. `force` replaces an earlier result."""
        inputs = [entry["path"] for entry in self.manifest["inputs"].values() if entry["path"]]
        path = check_folder(folder, force=force, inputs=inputs)
        volumes = dict(item for scan in self.scans for item in scan._files())
        with use_threads(threads), whole_folder(path) as draft:
            largest_first = sorted(volumes, key=lambda name: -volumes[name].data.size)
            jobs = [partial(_save, volumes[name], draft / name) for name in largest_first]
            if report:
                jobs.insert(1, partial(self._write_report, draft / "report.html"))
            run_jobs(jobs)
            write_truth(self.truth, draft / "truth.tsv")
            files = ["truth.tsv", *["report.html"] * report, *volumes]
            write_manifest({**self.manifest, "files": files}, draft)
            check_folder(folder, force=force, inputs=inputs)  # another run may have got there first
        return path

    def _write_report(self, path: Path) -> None:
        from knownbrain.results.report import render_report

        path.write_text(render_report(self.scans, self.truth, self.manifest), "utf-8", "replace")


def _save(volume: Image | Labels | Field, path: Path) -> None:
    if isinstance(volume, Field):
        save_field(volume, path)
    else:
        save_volume(volume, path)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder back."""
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    found: dict[str, dict[str, Any]] = {}
    for name in manifest["files"]:
        if name.endswith(_SUFFIX):
            scan, _, stem = name.removesuffix(_SUFFIX).partition("/")
            if not (scan.isdecimal() and stem.isidentifier()):
                raise InputError(f"{folder}: Its manifest lists '{name}'. Restore the manifest.")
            found.setdefault(scan, {})[stem] = _READERS.get(stem, load_image)(path / name)
    scans = []
    for name, volumes in found.items():
        if "image" not in volumes:
            raise InputError(f"{folder}: Its manifest lists no image for {name}. Restore it.")
        standard = {stem: volumes.pop(stem) for stem in _STANDARD if stem in volumes}
        scans.append(Scan(name=name, extras=volumes, **standard))
    return Result(scans=tuple(scans), truth=read_truth(path / "truth.tsv"), manifest=manifest)
