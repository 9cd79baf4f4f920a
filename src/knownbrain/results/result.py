"""A simulation's result, in memory and as a folder."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.anatomy.labels.atlas import Atlas
from knownbrain.core.diffusion import Dwi
from knownbrain.core.errors import InputError
from knownbrain.core.plotting import WorldPoint
from knownbrain.core.surface import Surface
from knownbrain.core.volumes import Field, Tensors
from knownbrain.formats.gradients import save_dwi
from knownbrain.formats.surfaces import save_surface
from knownbrain.formats.tensors import save_tensors
from knownbrain.formats.transforms import save_transform
from knownbrain.formats.vertex_data import save_values
from knownbrain.formats.warps import save_field
from knownbrain.formats.writing import save_volume
from knownbrain.results.folder import result_folder
from knownbrain.results.frames import as_html, counted
from knownbrain.results.manifest import FILE_NAME, read_manifest, write_manifest
from knownbrain.results.outputs import Output
from knownbrain.results.scan import Scan, Scans, read_scan
from knownbrain.results.truth_table import TruthTable, main_rows
from knownbrain.runtime.notices import progress
from knownbrain.runtime.threads import run_jobs, use_threads
from knownbrain.truth.measures import measures_of
from knownbrain.truth.poses import FORWARD_FILE, Pose
from knownbrain.truth.table import Truth, read_truth, write_truth

_SCAN_FILE = re.compile(r"\d+/\w[\w.]*")
_INNER_FILE = re.compile(r"[a-z]+/\d+/")  # of a result inside this one, as in the demo
_IMAGES = {"image.nii.gz", "dwi.nii.gz"}
_GRADIENT_FILES = ("dwi.bval", "dwi.bvec")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Output):
    """Simulated scans, their ground truth, and the record of how they were made.

    A result can be pickled, copied, or returned from another process. That renders all its scans.

    Attributes:
        scans: The time points in order. Each is rendered or read when it is asked for.
        truth: A tuple of `TruthRow`: one for each scan, region and measure.
        manifest: The options, seed, inputs and checks, as in manifest.json.

    Examples:
        >>> result = kb.load_result("out")
        >>> result
        <Result: 3 scans, ... rows of ground truth (volume_loss)>
        >>> result.truth[0].region, round(result.truth[0].achieved, 3)
        ('hippocampus', 0.1)
    """

    scans: Sequence[Scan]
    truth: tuple[Truth, ...]
    manifest: Mapping[str, Any]
    _atlas: Atlas | None = None  # what the ids of its labels were taken to mean; it is not saved

    def __post_init__(self) -> None:
        object.__setattr__(self, "truth", TruthTable(self.truth))

    def __repr__(self) -> str:
        return f"<Result: {counted(len(self.scans), 'scan')}, {TruthTable(self.truth)._size()}>"

    def _repr_html_(self) -> str:
        rows = main_rows(self.truth, self.truth[-1].scan, self.manifest) if self.truth else []
        measures = measures_of(self.manifest, (row.measure for row in rows))
        cells = [
            (r.scan, r.region, r.measure, measures[r.measure].in_words(r.achieved)) for r in rows
        ]
        return as_html(self, [("scan", "region", "measure", "achieved"), *cells], self.notices)

    def scan(self, name: str) -> Scan:
        """The scan with this id, as the ground truth has it.

        Raises:
            InputError: There is no such scan.

        Examples:
            >>> kb.load_result("out").scan("02").time
            2.0
        """
        if name not in (names := self._names()):
            known = f"Its ids are texts, from '{names[0]}' to '{names[-1]}'." if names else ""
            raise InputError(f"The result has no scan {name!r}. {known}".strip())
        return self.scans[names.index(name)]

    def _names(self) -> list[str]:
        """Without rendering the scans, unless the manifest is not about just these."""
        names = list(self.manifest.get("scans", ()))
        return names if len(names) == len(self.scans) else [scan.name for scan in self.scans]

    def to_dataframe(self) -> Any:
        """The ground truth as a pandas DataFrame, as `truth.to_dataframe()` gives it.

        It has the columns of truth.tsv. Scan ids stay text, and a missing number is NaN.

        Examples:
            >>> truth = kb.load_result("out").to_dataframe()
            >>> truth.pivot(index="region", columns="scan")["achieved"].loc["hippocampus"].round(2)
            scan
            01    0.10
            02    0.19
            Name: hippocampus, dtype: float64
        """
        return TruthTable(self.truth).to_dataframe()

    def plot(self, scan: str | None = None, point: WorldPoint | None = None) -> Any:
        """Show a follow-up, its baseline, their difference, and the main rows of its ground truth.

        The scanner's movement and distortion are undone first, and its bias field is taken out of
        the difference. The anatomy's Jacobian determinant is shown too, and tensors are compared by
        their FA. A scan with no baseline is shown alone.

        Args:
            scan: Its id, such as `"01"`. By default, the last one.
            point: Where the slices meet, in the baseline's RAS millimetres. By default, where the
                report looks.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: There is no such scan, or the point lies outside it.

        Examples:
            >>> kb.load_result("out").plot("01").savefig("change.png")
        """
        from knownbrain.results.plots import plot_change

        names, records = self._names(), self.manifest.get("scans", {})
        later = self.scan("".join(names[-1:]) if scan is None else scan)
        own = records.get(later.name, {})
        same_subject = (n for n in names if records.get(n, {}).get("subject") == own.get("subject"))
        first = own["baseline"] if own.get("baseline") in names else next(same_subject)
        before = None if first == later.name else self.scan(first)
        rows = main_rows(self.truth, later.name, self.manifest)
        return plot_change(before, later, rows, self.manifest, point)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        force: bool = False,
        report: bool = True,
        threads: int | None = None,
    ) -> Path:
        """Write the result folder, whole or not at all.

        Args:
            folder: A new or empty one.
            force: Whether to replace an earlier result there.
            report: Whether to write report.html.
            threads: By default, all the cores that the process may use.

        Returns:
            The folder's absolute path.

        Raises:
            InputError: The folder cannot be used, or holds files that must not be replaced.

        Examples:
            >>> kb.load_result("out").save("copy", report=False).name
            'copy'
        """
        with use_threads(threads), result_folder(folder, self.manifest, force=force) as draft:
            self._write(draft, report=report)
        return Path(folder).expanduser().resolve()

    def _write(self, folder: Path, *, report: bool, others: Sequence[str] = ()) -> list[str]:
        """Fill a folder, and list its files. `others` are ours too, and already there."""
        files = ["truth.tsv", *["report.html"] * report, *others]
        page = self._report() if report else None
        for n in range(len(self.scans)):
            progress(f"Writing scan {n + 1} of {len(self.scans)}", 0.7 + 0.3 * n / len(self.scans))
            files += _save_scan(self.scans[n], folder, page.add if page else None)
        if page:
            (folder / "report.html").write_text(page.render(), "utf-8", "replace")
        write_truth(self.truth, folder / "truth.tsv")
        write_manifest({**self.manifest, "files": files}, folder)
        return [FILE_NAME, *files]

    def _report(self) -> Any:
        from knownbrain.reports.report import Report

        return Report(self.truth, self.manifest)


def save_together(
    main: Result, inner: Mapping[str, Result], folder: Path, *, force: bool, report: bool
) -> None:
    """Write one result with others in folders of their own inside it, whole or not at all."""
    with result_folder(folder, main.manifest, force=force) as draft:
        others = [
            f"{name}/{file}"
            for name, result in inner.items()
            for file in result._write(draft / name, report=report)
        ]
        main._write(draft, report=report, others=others)


def _save_scan(scan: Scan, folder: Path, also: Callable[[Scan], None] | None) -> list[str]:
    items = {f"{scan.name}/{name}": part for name, part in scan.parts().items()}
    jobs = [partial(save_part, item, folder / name) for name, item in items.items()]
    run_jobs([*jobs, partial(also, scan)] if also else jobs)
    return [*items, *(f"{scan.name}/{name}" for name in _GRADIENT_FILES if scan.dwi)]


def save_part(item: Any, path: Path) -> None:
    if isinstance(item, Field):
        save_field(item, path)
    elif isinstance(item, Pose):
        save_transform(item.motion, item.grid, path, inverse=item.inverse)
    elif isinstance(item, Dwi):
        save_dwi(item, path)
    elif isinstance(item, Tensors):
        save_tensors(item, path)
    elif isinstance(item, Surface):
        save_surface(item, path)
    elif isinstance(item, np.ndarray):
        save_values(item, path)
    else:
        save_volume(item, path)


def load_simulation(folder: str | os.PathLike[str]) -> Result:
    """Each scan is read when it is asked for."""
    path = Path(folder).expanduser().absolute()
    manifest = read_manifest(path)
    found: dict[str, dict[str, Path]] = {}
    for name in manifest["files"]:
        if name.endswith((".nii.gz", ".gii", FORWARD_FILE)) and not _INNER_FILE.match(name):
            if not (_SCAN_FILE.fullmatch(name) and (path / name).is_file()):
                raise InputError(
                    f"{folder}: Its manifest lists {name}, which is missing. Restore it."
                )
            scan, file = name.split("/")
            found.setdefault(scan, {})[file] = path / name
    if incomplete := [scan for scan, files in found.items() if _IMAGES.isdisjoint(files)]:
        raise InputError(f"{folder}: Its manifest lists no image for {incomplete[0]}. Restore it.")
    makers = [partial(_load_scan, path, scan, files, manifest) for scan, files in found.items()]
    return Result(scans=Scans(makers), truth=read_truth(path / "truth.tsv"), manifest=manifest)


def _load_scan(folder: Path, name: str, files: Mapping[str, Path], manifest: Any) -> Scan:
    if read_manifest(folder) | {"files": None} != manifest | {"files": None}:
        raise InputError(f"{folder}: It was replaced since it was opened. Load it again.")
    records = manifest.get("scans", {})
    baseline = records["00"] if FORWARD_FILE in files and int(name) else None
    return read_scan(name, files, records.get(name, {}), baseline)
