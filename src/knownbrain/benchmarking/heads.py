"""The heads of a benchmark: chosen from what the user names, and put on the suite's voxels once."""

import json
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.head import Head
from knownbrain.anatomy.inputs import AnatomyInputs
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.labels.cavity import default_rim
from knownbrain.anatomy.loading import load_anatomy, with_subject
from knownbrain.benchmarking.suites import FOCAL_LOSSES, Suite
from knownbrain.changes.variability.model import as_model
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid, Reorientation
from knownbrain.core.spelling import spelled
from knownbrain.core.surface import HEMISPHERES
from knownbrain.core.volumes import Image
from knownbrain.fields.smoothing import against_aliasing
from knownbrain.fields.warp import resample
from knownbrain.formats.surfaces import save_surface
from knownbrain.formats.writing import save_volume
from knownbrain.recipes.variability import sample_variability
from knownbrain.results.folder import whole_folder
from knownbrain.results.manifest import fingerprint
from knownbrain.results.studies import write_json
from knownbrain.runtime.cluster import Cluster, run_tasks
from knownbrain.runtime.notices import WarningText, hushed, notify, progress
from knownbrain.study.baselines import BidsFolder, in_bids_folder

NO_SURFACES = "A true thickness needs surfaces. Give FreeSurfer subjects as the baselines."
_MODEL = "ixi"
_SAME_SIZE = 0.01
_BYTES_EACH = 2e9
_FACTS = "head.json"


@dataclass(frozen=True)
class GivenHead:
    image: Path
    seg: Path | None = None
    label_table: Path | None = None
    subject: Path | None = None  # the FreeSurfer folder, which may have surfaces

    @property
    def record(self) -> dict[str, Any]:
        """Of a folder, only the files that were taken from it have a checksum."""
        return {
            role: {"path": str(path), "sha256": None} if path.is_dir() else fingerprint(path)
            for role, path in vars(self).items()
            if path
        }

    def check_surfaces(self) -> None:
        if self.subject is None:
            raise InputError(f"{self.image}: {NO_SURFACES}")
        with_subject(self.image, AnatomyInputs(subject=self.subject))


def chosen_heads(
    paths: Sequence[Path], segs: Sequence[Path], label_table: Path | None, most: int
) -> list[GivenHead]:
    """The first few of T1 files, FreeSurfer subjects and the subjects of BIDS folders."""
    for path in (*paths, *segs, *filter(None, [label_table])):
        if not path.exists():
            raise InputError(f"{path}: There is no such file or folder. Check its path.")
    files = [path for path in paths if not path.is_dir()]
    if segs and len(segs) != len(files):
        raise InputError(
            f"There are {len(files)} T1 files and {len(segs)} segmentations. Give "
            f"{spelled('--seg')} once for each T1 file, in their order, or not at all."
        )
    if label_table and not segs:
        raise InputError(f"A label table describes a segmentation. Give {spelled('--seg')} too.")
    labels = dict(zip(files, segs, strict=False))
    found: list[tuple[Path | None, Path | None, Path | None]] = []
    for path in paths:
        if not path.is_dir():
            found.append((path, labels.get(path), None))
        elif (path / "mri").is_dir():
            found.append((None, None, path))
        elif any(path.glob("sub-*")):
            chosen = in_bids_folder(BidsFolder.model_validate({"bids": path}))
            for own in chosen[: max(most - len(found), 0)]:
                notify(own.account)
            found += [(own.image, None, own.subject) for own in chosen]
        else:
            raise InputError(
                f"{path}: It holds neither mri, as a FreeSurfer subject does, nor the sub-* of a "
                "BIDS folder. Name one of those, or T1 files."
            )
    if len(found) > most:
        notify(f"This suite takes {most} heads, so the first {most} of the {len(found)} are used.")
    heads = []
    for image, seg, subject in found[:most]:
        scan, inputs = with_subject(image, AnatomyInputs(seg=seg, subject=subject), surfaces=False)
        heads.append(GivenHead(scan, inputs.seg, label_table if seg else None, subject))
    if len({own.record["image"]["sha256"] for own in heads}) < len(heads):
        raise InputError("Two of the baselines are the same scan. Name each head once.")
    return heads


@dataclass(frozen=True)
class _HeadTask:
    given: GivenHead | None  # None for a synthetic subject
    folder: Path
    suite: Suite
    seed: int
    surfaces: bool


def prepared_heads(
    given: Sequence[GivenHead],
    suite: Suite,
    seed: int,
    folder: Path,
    cluster: Cluster,
    threads: int | None,
    *,
    surfaces: bool = False,
) -> list[dict[str, Any]]:
    """Each head's `baseline` for a study file beside `folder`, its `foci`, `voxel_mm` and `wm_ml`.

    Those that an earlier run has left in the folder are kept.
    """
    heads: Sequence[GivenHead | None] = given or [None] * suite.heads
    seeds = np.random.SeedSequence(seed).generate_state(len(heads)).tolist()
    tasks = {
        f"head {n}": _HeadTask(head, folder / str(n), suite, own, surfaces)
        for n, (head, own) in enumerate(zip(heads, seeds, strict=True), 1)
    }
    left = {key: task for key, task in tasks.items() if not (task.folder / _FACTS).is_file()}
    progress("Preparing the heads", 0)
    faults: list[str] = []
    for outcome in run_tasks(_prepare, left, cluster, bytes_each=_BYTES_EACH, threads=threads):
        faults += filter(None, [outcome.fault])
        for text in outcome.notices:
            notify(f"{outcome.key.capitalize()}: {text}", routine=not isinstance(text, WarningText))
    if faults:
        raise InputError("\n  ".join(dict.fromkeys(faults)))
    return [json.loads((task.folder / _FACTS).read_bytes()) for task in tasks.values()]


def _prepare(task: _HeadTask) -> None:
    head = _read(task.given, task.surfaces) if task.given else _synthetic(task)
    with hushed():  # the study tells of the CSF that it adds
        segmented = head.segmented
    spacing = float(head.image.grid.spacing.max())
    grid = _grid_around(segmented.grid.to_world(segmented.brain_voxels), head.image.grid, task)
    blurred = ndimage.gaussian_filter(
        head.image.data, against_aliasing(head.image.grid, task.suite.voxel_mm)
    )
    image = resample(Image(blurred, head.image.grid), grid).data
    volumes: dict[str, Any] = {
        "image": Image(np.maximum(image, min(blurred.min(), 0)), grid),
        "seg": resample(segmented.labels, grid),
    }
    place = f"{task.folder.parent.name}/{task.folder.name}"
    # The labels were held against the scan when it had its own voxels.
    baseline: dict[str, Any] = {role: f"{place}/{role}.nii.gz" for role in volumes}
    baseline["misaligned"] = "ignore"
    if head.labelling is None:
        baseline["rim"] = default_rim(grid.spacing)
        notify("It has no labels, so it is segmented into CSF, grey matter and white matter.")
    atlas, ids = segmented.segmentation.atlas, set(np.unique(volumes["seg"].data).tolist())
    foci = [region for region in FOCAL_LOSSES if ids & atlas.group(region)]
    with whole_folder(task.folder) as draft:
        for role, volume in volumes.items():
            save_volume(volume, draft / f"{role}.nii.gz")
        if table := head.inputs.get("label_table"):
            shutil.copyfile(table, draft / (name := f"labels{Path(table).suffix}"))
            baseline["label_table"] = f"{place}/{name}"
        for kind, names in _write_cortex(head, draft).items():
            baseline[kind] = [f"{place}/{name}" for name in names]
        facts = {"baseline": baseline, "foci": foci, "voxel_mm": spacing}
        white = np.count_nonzero(segmented.tissues == Tissue.WM.value) * segmented.grid.voxel_volume
        write_json(draft / _FACTS, facts | {"wm_ml": white / 1000})


def _write_cortex(head: Head, folder: Path) -> dict[str, list[str]]:
    """In world coordinates, which hold on any voxels. Returns the files by their option."""
    names = defaultdict(list)
    for side, own in zip(HEMISPHERES, head.cortex.sides if head.cortex else (), strict=False):
        for kind in ("white", "pial"):
            names[kind].append(name := f"{side}.{kind}.gii")
            save_surface(getattr(own, kind), folder / name)
        if annot := head.inputs.get(f"{side}.annot"):
            names["annot"].append(name := f"{side}.aparc.annot")
            shutil.copyfile(annot, folder / name)
    return names


def _read(given: GivenHead, surfaces: bool) -> Head:
    files: dict[str, Any] = vars(given) | {"subject": given.subject if surfaces else None}
    return load_anatomy(**files).head


def _synthetic(task: _HeadTask) -> Head:
    with hushed():
        options: dict[str, Any] = {"count": 1, "voxel_size": task.suite.voxel_mm, "seed": task.seed}
        scan = sample_variability(as_model(_MODEL), **options).scans[1]
        return load_anatomy(scan.image, seg=scan.labels, misaligned="ignore").head


def _grid_around(brain: np.ndarray, source: Grid, task: _HeadTask) -> Grid:
    """Along the scan's own axes, and through its voxels' centres, so that labels do not shift."""
    upright = Reorientation.to_ras(source).grid
    steps = task.suite.voxel_mm / upright.spacing
    steps = np.where(abs(steps - 1) < _SAME_SIZE, 1, steps)
    low, high = (ends(upright.to_indices(brain), axis=0) for ends in (np.min, np.max))
    margin = task.suite.margin * ((high - low) * upright.spacing).max() / upright.spacing
    first = np.floor(low - margin)
    affine = upright.affine * [*steps, 1]
    affine[:3, 3] = upright.to_world(first)
    return Grid(tuple(np.ceil((high + margin - first) / steps).astype(int) + 1), affine)
