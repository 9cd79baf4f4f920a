"""What a result folder must hold, by what was asked. Files are measured with nibabel and NumPy."""

import csv
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from pytest import approx  # noqa: PT013
from scipy import ndimage


@dataclass
class Asked:
    """Rates and depths are by region, for each unit of time."""

    times: list = field(default_factory=lambda: [1])
    rates: dict = field(default_factory=dict)
    thinning: dict = field(default_factory=dict)
    levels: list = field(default_factory=list)
    tapered: bool = False  # the levels are met only in the middle of a region
    subject: Path | None = None  # whose annots say where a region is
    pathology: tuple | None = None  # the change of axial and of radial diffusivity
    scans: int | None = None


def fraction(text):
    return float(str(text).removesuffix("%")) / (100 if str(text).endswith("%") else 1)


def sphere_name(*numbers):
    return "sphere " + ",".join(f"{float(n):g}" for n in numbers)


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="," if str(path).endswith(".csv") else "\t"))


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def displacements(path):
    """Of an ITK field, in RAS mm."""
    return voxels(path)[:, :, :, 0] * [-1.0, -1, 1]


def determinant(path):
    by_index = np.stack(np.gradient(displacements(path), axis=(0, 1, 2)), axis=-1)
    return np.linalg.det(np.eye(3) + by_index @ np.linalg.inv(nib.load(path).affine[:3, :3]))


def moved(path, points):
    """Where an ITK field takes points."""
    at = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(nib.load(path).affine), points), -1, 0)
    parts = np.moveaxis(displacements(path), -1, 0)
    return points + np.stack([ndimage.map_coordinates(u, at, order=1) for u in parts], axis=-1)


def centres(path):
    image = nib.load(path)
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def eigenvalues(path, where):
    """Of tensors in FSL's layout, from the least."""
    return np.linalg.eigvalsh(voxels(path)[where][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])


def check_result(folder, asked):
    folder = Path(folder)
    if asked.scans is not None:
        assert len([path for path in folder.iterdir() if path.is_dir()]) == asked.scans
    check_truth(table(folder / "truth.tsv"), lambda scan, name, _="": folder / scan / name, asked)


def check_truth(truth, file, asked):
    """`file` gives the path of a scan's file, by its name in a result folder."""
    assert truth
    _against_the_request(truth, asked)
    measured = 0
    for scan in dict.fromkeys(row["scan"] for row in truth):
        rows = [row for row in truth if row["scan"] == scan]
        baseline = rows[0].get("baseline", "n/a").replace("n/a", "00")
        own, first = partial(file, scan), partial(file, baseline)
        measured += _volumes(_of(rows, "volume_loss"), own, first, asked)
        measured += _thickness(_of(rows, "thinning_mm"), own, first, asked)
        measured += _anisotropy(_of(rows, "fa_change"), own)
        measured += _lesions(_of(rows, "lesion_ml", "lesions"), own)
    assert measured, "No row of the truth could be measured in the files."


def _lesions(rows, own):
    for row in rows:
        image = nib.load(own("lesion.nii.gz"))
        ml = image.get_fdata().sum() * np.prod(image.header.get_zooms()) / 1000
        assert ml == approx(float(row["apparent"]), rel=0.005)
    return len(rows)


def _of(rows, measure, region=None):
    return [row for row in rows if row["measure"] == measure and region in (None, row["region"])]


def _column(rows, name):
    return [float(row[name]) for row in rows]


def _against_the_request(truth, asked):
    timed = [row for row in truth if row.get("time", "n/a") not in ("n/a", "0")]
    for region, rate in asked.rates.items():
        rows = _of(timed, "volume_loss", region)
        assert sorted(set(_column(rows, "time"))) == asked.times, region
        wanted = [1 - (1 - rate) ** time for time in _column(rows, "time")]
        if asked.thinning and region in ("cortex", "gm", "brain"):  # it loses more by thinning
            assert min(np.subtract(_column(rows, "achieved"), wanted)) > -1e-4, region
        else:
            assert _column(rows, "achieved") == approx(wanted, rel=0.03, abs=1e-4), region
    for region, depth in asked.thinning.items():
        wanted = [depth * time for time in asked.times]
        assert _column(_of(timed, "thinning_mm", region), "achieved") == approx(wanted, rel=0.03)
    if asked.levels:
        found = np.array(_column(_of(truth, "thinning_mm", "cortex"), "achieved"))
        if asked.tapered:
            assert found / asked.levels == approx(found[0] / asked.levels[0], rel=1e-3)
            assert 0 < found[0] < asked.levels[0] / 2
        else:
            assert found == approx(asked.levels, rel=0.01)
    if asked.pathology:
        rows = [row for row in _of(truth, "fa_change", "lesion") if float(row["achieved"])]
        assert rows
        for row in rows:  # the cap keeps the radial diffusivity under the axial
            changes, slack = (float(row["axial"]), float(row["radial"])), float(row["capped"])
            assert changes == approx(asked.pathology, rel=0.01 + slack)


def _first_of(file, name):
    return next((p for p in (file(f"anatomy_{name}"), file(name)) if p.exists()), None)


def _volumes(rows, own, first, asked):
    forward, labels = _first_of(own, "forward.nii.gz"), _first_of(first, "labels.nii.gz")
    if not (rows and forward and labels):
        return 0
    ratio, ids = determinant(forward), voxels(labels)
    rows = [row for row in rows if row["label"] != "n/a"]
    if asked.thinning or asked.levels:  # the field does not hold what the cortex and CSF do then
        rows = [row for row in rows if row["label"] in ("17", "53")]
    found = [1 - ratio[ids == int(row["label"])].mean() for row in rows]
    assert found == approx(_column(rows, "achieved"), abs=2e-4)
    return len(rows)


def _thickness(rows, own, first, asked):
    def thickness(file):
        def points(side, kind):
            paths = (where(f"{side}.{kind}.gii") for where in (file, first))
            return nib.load(next(filter(Path.exists, paths))).agg_data("pointset")

        pairs = [points(side, "pial") - points(side, "white") for side in ("lh", "rh")]
        return np.linalg.norm(np.concatenate(pairs), axis=1)

    if not rows:
        return 0
    loss = thickness(first) - thickness(own)
    names = np.full(len(loss), "cortex")
    if asked.subject:
        paths = (asked.subject / f"label/{side}.aparc.annot" for side in ("lh", "rh"))
        annots = map(nib.freesurfer.read_annot, paths)
        names = np.concatenate([np.array(own, str)[keys] for keys, _, own in annots])
    regions = {name: names == name for name in asked.thinning} | {"cortex": names != "unknown"}
    rows = [row for row in rows if row["region"] in regions and regions[row["region"]].any()]
    found = [loss[regions[row["region"]]].mean() for row in rows]
    # The surfaces lie as the scanner shows them, which may stretch a thickness by a percent.
    slack = 0.03 if own("pose_forward.txt").exists() else 1e-4
    assert found == approx(_column(rows, "achieved"), rel=0.01, abs=slack)
    return len(rows)


def _anisotropy(rows, own):
    rows = [row for row in rows if row["label"] != "n/a"]
    for row in rows:
        tensors, paths = own("tensors.nii.gz", "dwi"), ("dwi_labels.nii.gz", "labels.nii.gz")
        ids = voxels(next(filter(Path.exists, (own(name, "dwi") for name in paths))))
        values = eigenvalues(tensors, (ids == int(row["label"])) & voxels(tensors).any(axis=3))
        fa = np.sqrt(1.5 * values.var(axis=1) / np.square(values).mean(axis=1))
        assert fa.mean() == approx(float(row["after"]), abs=1e-4)
    return len(rows)
