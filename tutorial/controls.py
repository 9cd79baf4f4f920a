"""Is a low slope the fault of the tool or of the image? controls.py STUDY RUNS"""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats

study, runs = map(Path, sys.argv[1:3])


def read(subject, session, name):
    root = study if name == "T1w" else study / "derivatives/knownbrain"
    return sitk.ReadImage(next(root.glob(f"{subject}/ses-0{session}/anat/*_{name}.nii.gz")))


def array(image):
    return sitk.GetArrayFromImage(image)[box]


def loss_by(field):
    """The voxel axes of a FreeSurfer scan are those of the world, in another order."""
    along = (field @ np.reshape(before.GetDirection(), (3, 3)))[..., ::-1]
    slopes = np.stack(np.gradient(along, axis=(0, 1, 2)), axis=-1)[brain]
    return 1 - np.linalg.det(np.eye(3) + slopes).mean()


def misfit(field):
    transform = sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))
    start = sitk.RegionOfInterest(
        before, *zip(*((s.stop - s.start, s.start) for s in box[::-1]), strict=True)
    )
    back = sitk.GetArrayFromImage(sitk.Resample(after, start, transform, sitk.sitkBSpline))
    return np.sqrt(np.mean((back - array(before))[brain] ** 2))


rows = []
for subject in sorted(path.name for path in study.glob("sub-*")):
    before, after, true = (
        read(subject, 0, "T1w"),
        read(subject, 1, "T1w"),
        read(subject, 1, "forward"),
    )
    tissues = sitk.GetArrayFromImage(read(subject, 0, "tissues"))
    box = ndimage.find_objects((tissues > 0).astype(np.uint8))[0]
    brain = tissues[box] > 1
    # The share of tissue in each voxel, on one scale for both scans: nothing is fitted twice.
    csf, grey = (np.median(array(before)[tissues[box] == n]) for n in (1, 2))
    old, new = (np.clip((array(s) - csf) / (grey - csf), 0, 1) for s in (before, after))
    lost = (old * (1 - array(read(subject, 1, "jacobian"))))[brain].sum(dtype=float)
    row = {
        "true": loss_by(array(true)),
        "intensities, on a fixed scale": (old - new).sum(dtype=float) / old.sum(dtype=float),
        "what the labelled tissue loses on that scale": lost / old.sum(dtype=float),
    }
    for mm in (1, 2, 3):
        smooth = ndimage.gaussian_filter(array(true), (mm, mm, mm, 0))
        row[f"the true field, blurred by {mm} mm"] = loss_by(smooth)
    rows.append(row)
    if subject == "sub-01":
        fields = {path.parts[-3]: sitk.ReadImage(path) for path in runs.glob("*/sub-01*/forward*")}
        print(f"With {row['true']:.2%} lost, the rms misfit in the brain, under the field of")
        for name, field in {"no change": true - true, "the truth": true, **fields}.items():
            print(f"  {name}: {misfit(field):.2f}")
for name in list(rows[0])[1:]:
    line = stats.linregress([row["true"] for row in rows], [row[name] for row in rows])
    print(f"{name}: slope {line.slope:.2f}, R2 {line.rvalue**2:.4f}")
