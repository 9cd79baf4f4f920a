"""A simulation's result, in memory and as a folder."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, overload

from knownbrain.core.errors import InputError
from knownbrain.core.notices import progress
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
    "anatomy_forward": load_field,
    "anatomy_backward": load_field,
    "force": load_field,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """One scan of a result. The baseline, `00`, has no fields."""

    name: str
    image: Image
    time: float | None = None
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


class Scans(Sequence[Scan]):
    """Scans that are made when they are asked for, so that a series needs the memory of one."""

    def __init__(self, makers: Sequence[Callable[[], Scan]]) -> None:
        self._makers = makers
        self._kept: dict[int, Scan] = {}  # the first, and the one that was asked for last

    def __len__(self) -> int:
        return len(self._makers)

    @overload
    def __getitem__(self, index: int) -> Scan: ...
    @overload
    def __getitem__(self, index: slice) -> "Scans": ...
    def __getitem__(self, index: int | slice) -> "Scan | Scans":
        if isinstance(index, slice):
            return Scans(self._makers[index])
        index = range(len(self))[index]
        if (scan := self._kept.get(index)) is None:
            if index:
                self._kept = {n: scan for n, scan in self._kept.items() if n == 0}
            scan = self._kept[index] = self._makers[index]()
        return scan


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The scans, their truth, and the record of how they were made."""

    scans: Sequence[Scan]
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
        files = ["truth.tsv", *["report.html"] * report]
        with use_threads(threads), whole_folder(path) as draft:
            page = None
            if report:
                from knownbrain.results.report import Report

                page = Report(self.truth, self.manifest)
            for n in range(len(self.scans)):
                progress(
                    f"Writing scan {n + 1} of {len(self.scans)}", 0.7 + 0.3 * n / len(self.scans)
                )
                files += _save_scan(self.scans[n], draft, page.add if page else None)
            if page:
                (draft / "report.html").write_text(page.render(), "utf-8", "replace")
            write_truth(self.truth, draft / "truth.tsv")
            write_manifest({**self.manifest, "files": files}, draft)
            check_folder(folder, force=force, inputs=inputs)  # another run may have got there first
        return path


def _save_scan(scan: Scan, folder: Path, also: Callable[[Scan], None] | None) -> list[str]:
    volumes = dict(scan._files())
    jobs = [partial(_save, volume, folder / name) for name, volume in volumes.items()]
    run_jobs([*jobs, partial(also, scan)] if also else jobs)
    return list(volumes)


def _save(volume: Image | Labels | Field, path: Path) -> None:
    if isinstance(volume, Field):
        save_field(volume, path)
    else:
        save_volume(volume, path)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder. Each scan is read when it is asked for."""
    path = Path(folder).expanduser().absolute()
    manifest = read_manifest(path)
    found: dict[str, list[str]] = {}
    for name in manifest["files"]:
        if name.endswith(_SUFFIX):
            scan, _, stem = name.removesuffix(_SUFFIX).partition("/")
            if not (scan.isdecimal() and stem.isidentifier() and (path / name).is_file()):
                raise InputError(
                    f"{folder}: Its manifest lists {name}, which is missing. Restore it."
                )
            found.setdefault(scan, []).append(stem)
    if incomplete := [scan for scan, stems in found.items() if "image" not in stems]:
        raise InputError(f"{folder}: Its manifest lists no image for {incomplete[0]}. Restore it.")
    times = {scan: record.get("time") for scan, record in manifest.get("scans", {}).items()}
    makers = [
        partial(_load_scan, path / scan, stems, times.get(scan), manifest)
        for scan, stems in found.items()
    ]
    return Result(scans=Scans(makers), truth=read_truth(path / "truth.tsv"), manifest=manifest)


def _load_scan(folder: Path, stems: list[str], time: float | None, manifest: Any) -> Scan:
    if read_manifest(folder.parent) | {"files": None} != manifest | {"files": None}:
        raise InputError(f"{folder.parent}: It was replaced since it was opened. Load it again.")
    volumes = {stem: _READERS.get(stem, load_image)(folder / f"{stem}{_SUFFIX}") for stem in stems}
    standard = {stem: volumes.pop(stem) for stem in _STANDARD if stem in volumes}
    return Scan(name=folder.name, time=time, extras=volumes, **standard)
