"""Tools that segment each scan."""

from collections.abc import Iterator

import numpy as np

from knownbrain.anatomy.labels.atlas import BRAIN, TISSUES
from knownbrain.anatomy.labels.cavity import holes, within_distance
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.volumes import load_image
from knownbrain.formats.writing import save_volume
from knownbrain.registration.misalignment import moved
from knownbrain.registration.pairwise import register
from knownbrain.registration.regridding import resample_to_grid
from knownbrain.scoring.ready.registration import around
from knownbrain.scoring.ready.workspace import Workspace

_SULCUS_MM, _RIM_MM = 4, 2


def brain_mask(labels: Segmentation) -> np.ndarray:
    """The brain with its ventricles, its sulci and a thin rim of CSF."""
    spacing = labels.labels.grid.spacing
    wide = within_distance(np.isin(labels.tissues(), BRAIN), spacing, _SULCUS_MM + _RIM_MM)
    return ~within_distance(~(wide | holes(wide)), spacing, _SULCUS_MM)


def labelled_scans(labels: str, *words: str) -> Iterator[tuple[str, Image, Segmentation]]:
    """A subject's scans, each with the baseline's labels in place of a template's.

    `words` are the scans' ids, and then their files.
    """
    ids, files = words[: len(words) // 2], words[len(words) // 2 :]
    baseline = load_image(files[0])
    first = Labelling.read(labels, None).segmentation(baseline)
    mask = brain_mask(first)
    for scan, file in zip(ids, files, strict=True):
        image = load_image(file)
        matrix = None if file == files[0] else register(baseline, image, "rigid", mask=mask).matrix
        there = Labels(first.labels.data, moved(first.labels.grid, matrix))
        image = around(image, there)
        carried = resample_to_grid(there, image.grid, labels)
        yield scan, image, Segmentation.unchecked(carried, first.atlas)


def posteriors(work: Workspace, image: Image, labels: Segmentation) -> list[Image]:
    """Of CSF, grey and white matter, which k-means numbers from dark to bright."""
    work.put(t1=image, mask=Labels(brain_mask(labels), image.grid))
    for old in work.folder.glob("atropos*"):
        old.unlink()
    work.run("antsAtroposN4.sh -d 3 -a t1.nii -x mask.nii -c 3 -m 3 -n 5 -y 2 -y 3 -u 0 -o atropos")
    files = (work.folder / f"atroposSegmentationPosteriors{n}.nii.gz" for n in (1, 2, 3))
    return [Image(load_image(file).data, image.grid) for file in files]


def atropos(work: Workspace, *subject: str) -> None:
    for scan, image, labels in labelled_scans(*subject):
        (folder := work.out / scan).mkdir(parents=True)
        for tissue, fractions in zip(TISSUES, posteriors(work, image, labels), strict=True):
            save_volume(fractions, folder / f"{tissue}.nii.gz")


def samseg(work: Workspace, image: str) -> None:
    work.run("run_samseg -o . -i", image, "--threads", work.threads)
    work.keep("samseg.stats", "seg.mgz")
