"""Registrations with the first scan of a pair fixed. Each leaves its transform in `out`."""

from itertools import product

import numpy as np

from knownbrain.core.grid import bounding_box
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.scoring.ready.workspace import Workspace

_MARGIN_MM = 15
_GREEDY = "import sys, picsl_greedy; picsl_greedy.Greedy3D().execute(sys.argv[1])"


def around(image: Image, labels: Labels) -> Image:
    """The part of a scan, on any grid, that lies near the labels."""
    box = bounding_box(labels.data > 0) or labels.grid.whole
    corners = np.array(list(product(*((part.start, part.stop - 1) for part in box))))
    indices = image.grid.to_indices(labels.grid.to_world(corners))
    margin = _MARGIN_MM / image.grid.spacing
    low = np.maximum(np.round(indices.min(axis=0) - margin), 0).astype(int)
    high = np.minimum(np.round(indices.max(axis=0) + margin) + 1, image.grid.shape).astype(int)
    part = tuple(map(slice, low.tolist(), high.tolist()))
    return Image(image.data[part], image.grid.crop(part))


def _put_pair(work: Workspace, baseline: str, image: str, labels: str) -> None:
    brain = load_labels(labels)
    work.put(fixed=around(load_image(baseline), brain), moving=around(load_image(image), brain))


def syn(work: Workspace, *pair: str) -> None:
    _put_pair(work, *pair)
    for name in ("fixed", "moving"):
        work.run(f"N4BiasFieldCorrection -d 3 -i {name}.nii -o {name}.nii")
    work.run("antsRegistrationSyN.sh -d 3 -f fixed.nii -m moving.nii -o syn -e 1 -n", work.threads)
    work.keep("syn1Warp.nii.gz", "syn0GenericAffine.mat")


def niftyreg(work: Workspace, *pair: str) -> None:
    _put_pair(work, *pair)
    both = f"-ref fixed.nii -flo moving.nii -aff affine.txt -res moved.nii -omp {work.threads}"
    work.run(f"reg_aladin {both}")
    work.run(f"reg_f3d {both} -cpp grid.nii")
    work.run("reg_transform -ref fixed.nii -disp grid.nii forward.nii.gz")
    work.keep("forward.nii.gz")


def greedy(work: Workspace, *pair: str) -> None:
    _put_pair(work, *pair)
    both = "-m WNCC 2x2x2 -i fixed.nii moving.nii -n 100x50x10"
    for step in (
        f"-a {both} -ia-image-centers -o affine.mat",
        f"{both} -sv -it affine.mat -o warp.nii",
        "-rf fixed.nii -r warp.nii affine.mat -rc forward.nii.gz",
    ):
        work.python(_GREEDY, f"-threads {work.threads} -seed 1 -wp 0 {step}")
    work.keep("forward.nii.gz")
