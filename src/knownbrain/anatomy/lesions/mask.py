"""The mask of the lesions that a scan already has: whether it fits, and how it counts."""

from dataclasses import replace

import numpy as np

from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Reorientation
from knownbrain.core.spelling import spelled
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.raw import describe
from knownbrain.formats.volumes import VolumeSource
from knownbrain.registration.misalignment import FitCheck
from knownbrain.registration.regridding import read_mask
from knownbrain.runtime.notices import notify

MAX_LESION_ML = 250
_MOST_OUTSIDE, _MOST_IN_CSF = 0.05, 0.5
_SHIFTS_MM = (2, 4, 7)
# A mask with less outline than this may meet a sulcus by chance when it is moved.
_LEAST_OUTLINE_MM2, _BETTER_ELSEWHERE = 300, 2
_REMEDY = "Give a mask of this scan's lesions, registered to the T1."


def load_lesion_mask(source: VolumeSource, check: FitCheck) -> np.ndarray:
    """On the scan's grid."""
    grid = check.scan.grid
    mask = read_mask(source, grid)
    with blame(describe(source)):
        if not 0 < (ml := mask.sum() * grid.voxel_volume / 1000) <= MAX_LESION_ML:
            raise InputError(
                f"It covers {ml:.0f} mL of the scan, and lesions have up to {MAX_LESION_ML}. "
                + _REMEDY
            )
        if fault := _misfit(mask, check.scan):
            if check.policy == "refuse":
                raise InputError(
                    f"{fault} {_REMEDY} If it is right, give {spelled('--misaligned', 'warn')}."
                )
            notify(f"{describe(source)}: {fault} It is used as it is.", routine=False)
    return mask


def _misfit(mask: np.ndarray, scan: Image) -> str:
    """Lesions differ from what lies around them, so the scan has its steps at their outline."""
    order = Reorientation.to_ras(scan.grid)
    values, grid = order.apply(scan.data), order.grid
    inner, outer = _across_the_outline(order.apply(mask))
    if len(inner) * grid.voxel_volume ** (2 / 3) < _LEAST_OUTLINE_MM2:
        return ""

    def step(factor: np.ndarray | int = 1, shift: np.ndarray | int = 0) -> float:
        a, b = (np.clip(factor * v + shift, 0, np.subtract(grid.shape, 1)) for v in (inner, outer))
        return abs(float(np.median(values[*a.T] - values[*b.T])))

    others = {"mirrored": step(np.array([-1, 1, 1]), np.array([grid.shape[0] - 1, 0, 0]))}
    for mm in _SHIFTS_MM:
        shifts = np.rint(np.r_[np.eye(3), -np.eye(3)] * mm / grid.spacing).astype(int)
        others[f"moved by {mm} mm"] = max(step(1, shift) for shift in shifts)
    best = max(others, key=others.__getitem__)
    if others[best] > max(_BETTER_ELSEWHERE * step(), 0.02 * np.median(values[*outer.T])):
        return f"It does not lie on the scan's lesions: its outline fits better when it is {best}."
    return ""


def _across_the_outline(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each face between the mask and the rest, the voxel inside and the one outside."""
    wide, voxels = np.pad(mask, 1, constant_values=True), np.argwhere(mask)
    steps = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
    inner = [voxels[~wide[*(voxels + step + 1).T]] for step in steps]
    outer = [own + step for own, step in zip(inner, steps, strict=True)]
    return np.concatenate(inner), np.concatenate(outer)


def with_lesions_as_white(scan: SegmentedScan, mask: np.ndarray, name: str) -> SegmentedScan:
    """Each lesion voxel that has another class takes the nearest label of white matter."""
    from scipy.spatial import KDTree

    inside, own = mask[scan.box], scan.segmentation
    counts = np.bincount(scan.tissues[inside], minlength=len(Tissue)) / max(mask.sum(), 1)
    for share, most, where in (
        (1 - counts[1:].sum(), _MOST_OUTSIDE, "outside the brain"),
        (counts[Tissue.CSF], _MOST_IN_CSF, "in CSF"),
    ):
        if share > most and mask.any():
            raise InputError(f"{name}: {100 * share:.0f} % of it lies {where}. {_REMEDY}")
    white = own.mask(own.atlas.group("wm"))
    if not white.any():
        raise InputError(f"{name}: The labels have no white matter for lesions. Give some that do.")
    if not len(voxels := np.argwhere(inside & (scan.tissues != Tissue.WM.value))):
        return scan
    labels, tissues = scan.labels.data.copy(order="F"), scan.tissues.copy(order="F")
    sources = np.argwhere(white)
    tree = KDTree(scan.grid.to_world(sources), balanced_tree=False)
    nearest = sources[tree.query(scan.grid.to_world(voxels))[1]]
    labels[scan.box][*voxels.T], tissues[*voxels.T] = own.labels.data[*nearest.T], Tissue.WM
    ml = len(voxels) * scan.grid.voxel_volume / 1000
    notify(f"{ml:.2g} mL of {name} were labelled as grey matter or CSF, and count as white matter.")
    segmentation = Segmentation.unchecked(Labels(labels[scan.box], scan.grid), own.atlas)
    whole = Labels(labels, scan.image.grid)
    return replace(scan, labels=whole, segmentation=segmentation, tissues=tissues)
