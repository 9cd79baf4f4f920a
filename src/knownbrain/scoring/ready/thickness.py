"""Tools that measure cortical thickness in each scan. They write a table of it by region."""

import csv
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.core.errors import InputError
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.volumes import load_image
from knownbrain.recipes.prepare import prepare
from knownbrain.scoring.ready.segmentation import brain_mask, labelled_scans, posteriors
from knownbrain.scoring.ready.workspace import Workspace

_PBT_MM = 0.5  # CAT12's default
# Beside its parcels, aparc+aseg keeps a few voxels under these names.
_NO_PARCELS = ("Cerebral-Cortex", "unknown")
_AMAP = """
import sys, numpy as np, cat_surf
found = cat_surf.vol_amap(np.load("t1.npy"), np.load("classes.npy"), np.array(sys.argv[1:], float))
np.save("posteriors.npy", found[0])
"""
_PBT = """
import sys, numpy as np, cat_surf
size = np.array(sys.argv[1:], float)
tissues = cat_surf.vol_blood_vessel_correction(np.load("p0.npy"), voxelsize=size)
np.save("pbt.npy", cat_surf.vol_thickness_pbt(tissues, voxelsize=size)[:2])
"""


class _Cerebrum:
    """What the labels say of each voxel, by the nearest label of the brain."""

    def __init__(self, labels: Segmentation) -> None:
        self.atlas, tissues = labels.atlas, labels.tissues()
        ventricles = self._ids("ventricles")
        known = np.isin(tissues, (Tissue.GM, Tissue.WM)) | labels.mask(ventricles)
        nearest = tuple(
            ndimage.distance_transform_edt(
                ~known, labels.labels.grid.spacing, return_distances=False, return_indices=True
            )
        )
        self.ids = labels.labels.data[nearest]
        self.cortex = np.isin(self.ids, list(self.atlas.find("cortex")))
        self.outside = np.isin(self.ids, list(self._ids("cerebellum") | self._ids("brainstem")))
        self.filled = (tissues[nearest] != Tissue.WM) & ~self.cortex & ~self.outside & known

    def _ids(self, name: str) -> frozenset[int]:
        with suppress(InputError):
            return self.atlas.find(name)
        return frozenset()

    def means(self, voxels: np.ndarray, thickness: np.ndarray) -> Iterator[tuple[str, float]]:
        """Of the cortex, its halves and its parcels. `voxels` has the place of each thickness."""
        ids, cortex = self.ids[tuple(voxels.T)], self.atlas.find("cortex")
        regions = {name: self._ids(name) for name in ("cortex", "left-cortex", "right-cortex")}
        if len(present := cortex.intersection(np.unique(ids).tolist())) > 2:
            names = {self.atlas.labels[n].name: frozenset([n]) for n in sorted(present)}
            regions |= {n: own for n, own in names.items() if not n.endswith(_NO_PARCELS)}
        for name, own in regions.items():
            if (inside := np.isin(ids, list(own))).any():
                yield name, float(thickness[inside].mean(dtype=float))


def _tabulate(
    work: Workspace,
    subject: Iterable[str],
    measure: Callable[[Workspace, Image, Segmentation, _Cerebrum], tuple[np.ndarray, np.ndarray]],
) -> None:
    rows: list[tuple] = [("scan", "region", "measure", "value")]
    for scan, image, labels in labelled_scans(*subject):
        cerebrum = _Cerebrum(labels)
        means = cerebrum.means(*measure(work, image, labels, cerebrum))
        rows += [(scan, region, "thickness", mm) for region, mm in means]
    with (work.out / "measured.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def kellykapowski(work: Workspace, *subject: str) -> None:
    _tabulate(work, subject, _by_direct)


def cat12(work: Workspace, *subject: str) -> None:
    _tabulate(work, subject, _by_projection)


def _by_direct(
    work: Workspace, image: Image, labels: Segmentation, cerebrum: _Cerebrum
) -> tuple[np.ndarray, np.ndarray]:
    maps = np.array([own.data for own in posteriors(work, image, labels)])
    maps[:, cerebrum.filled], maps[:, cerebrum.outside] = [[0], [0], [1]], 0
    classes, grid = np.where(maps.any(axis=0), maps.argmax(axis=0) + 1, 0), image.grid
    work.put(classes=Labels(classes, grid), gm=Image(maps[1], grid), wm=Image(maps[2], grid))
    work.run(
        "KellyKapowski -d 3 -s [classes.nii,2,3] -g gm.nii -w wm.nii -o thickness.nii "
        "-c [45,0.0,10] -r 0.025 -m 1.5 -n 10 -b 0 -t 10"
    )
    thickness = load_image(work.folder / "thickness.nii").data
    measured = (classes == Tissue.GM) & (thickness > 0)
    return np.argwhere(measured), thickness[measured]


def _by_projection(
    work: Workspace, image: Image, labels: Segmentation, cerebrum: _Cerebrum
) -> tuple[np.ndarray, np.ndarray]:
    mask, spacing = brain_mask(labels), image.grid.spacing
    first = prepare(image, mask=Labels(mask, image.grid))
    np.save(work.folder / "t1.npy", (first.image.data * mask).astype(np.float32))
    np.save(work.folder / "classes.npy", first.labels.data.astype(np.uint8))
    work.python(_AMAP, *spacing)
    # Its five classes are CSF, grey and white matter, and the mixtures between them.
    weights = np.load(work.folder / "posteriors.npy").astype(np.float32)
    p0 = weights @ np.linspace(1, 3, 5, dtype=np.float32) / np.maximum(weights.sum(axis=-1), 1)
    p0 = np.where(cerebrum.filled, 3, np.maximum(p0 * ~cerebrum.outside, 1))
    step, (box,) = _PBT_MM / spacing, ndimage.find_objects(ndimage.binary_dilation(p0 > 1) * 1)
    shape = (np.array(p0[box].shape) / step).astype(int)
    fine = ndimage.affine_transform(p0[box], step, output_shape=shape, order=1, mode="nearest")
    np.save(work.folder / "p0.npy", fine.astype(np.float32))
    work.python(_PBT, *[_PBT_MM] * 3)
    thickness, depth = np.load(work.folder / "pbt.npy")
    central = (inner := depth >= 0.5) & ~ndimage.binary_erosion(inner) & (thickness > 0)
    voxels = np.minimum(np.round(np.argwhere(central) * step), np.array(p0[box].shape) - 1)
    return voxels.astype(int) + [part.start for part in box], thickness[central]
