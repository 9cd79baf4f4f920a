"""Where in the white matter a lesion lies, in the terms of the McDonald criteria."""

from enum import IntEnum

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.core.grid import Grid, bounding_box
from knownbrain.fields.local_sums import Blocks

# A lesion this near counts as touching, since a wall's partial volumes often have another label.
_TOUCHING_MM = 2.0
_LEAST_VENTRICLE_ML, _OF_THE_LARGEST = 0.2, 0.15


class Place(IntEnum):
    """The ids in lesion_places.nii.gz. A lesion that reaches into several has the lowest."""

    INFRATENTORIAL = 1
    PERIVENTRICULAR = 2
    JUXTACORTICAL = 3
    DEEP = 4


def place_among(ids: np.ndarray) -> str | None:
    """The name of a lesion's place, from the `Place` of its voxels. None outside white matter."""
    inside = ids[ids > 0]
    return Place(int(inside.min())).name.lower() if inside.size else None


def places_of(scan: SegmentedScan, ventricles: np.ndarray) -> np.ndarray:
    """The `Place` of each voxel in which a lesion can lie, and 0 elsewhere."""
    labels, atlas = scan.segmentation, scan.segmentation.atlas
    white = scan.tissues == Tissue.WM.value
    cortex = labels.mask(atlas.group("cortex") or atlas.group("gm"))
    places = np.where(labels.mask(atlas.group("wm")), np.uint8(Place.DEEP), np.uint8(0))
    for place, mask in ((Place.JUXTACORTICAL, cortex), (Place.PERIVENTRICULAR, ventricles)):
        places[_near(mask, scan.grid) & (places > 0)] = place
    places[labels.mask(atlas.group("brainstem") | atlas.group("cerebellum"))] = Place.INFRATENTORIAL
    return np.asfortranarray(places * white)


def _near(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Within `_TOUCHING_MM` of a mask, or beside it."""
    near, reach = mask.copy(order="F"), np.maximum(_TOUCHING_MM / grid.spacing + 0.01, 1)
    whole = reach.astype(int)
    ball = (((np.indices(2 * whole + 1).T - whole) / reach) ** 2).sum(axis=-1).T <= 1
    wide = np.pad(mask, np.c_[whole, whole])
    for corner in np.argwhere(ball):  # some ten times faster than SciPy's dilation
        near |= wide[*map(slice, corner, corner + mask.shape)]
    return near


def lateral_ventricles(scan: SegmentedScan) -> np.ndarray:
    """By their labels, or else the large bodies of CSF that lie deep in white matter."""
    atlas = scan.segmentation.atlas
    if ids := atlas.group("ventricles") - atlas.named("(3rd|4th|5th|third|fourth)vent"):
        return scan.segmentation.mask(ids | atlas.named("choroid"))
    blocks, tissues = Blocks(scan.grid, 3), scan.tissues

    def around(tissue: Tissue, *sigmas_mm: float) -> list[np.ndarray]:
        voxels = np.flatnonzero((tissues == tissue.value).T)
        counts = blocks.sums(blocks.of(voxels), np.ones(len(voxels)))
        return [blocks.to_voxels(blocks.smoothed(counts, sigma)) for sigma in sigmas_mm]

    (white, white_wall), (grey, grey_wall) = (around(t, 7, 2) for t in (Tissue.WM, Tissue.GM))
    deep = around(Tissue.FIXED, 10)[0] < 0.01 * (white + grey)
    deep &= (tissues == Tissue.CSF.value) & (white > 1.2 * grey)
    if (box := bounding_box(deep)) is None:
        return deep
    pieces = ndimage.label(deep[box])[0]
    # A sulcus is lined with grey matter.
    lined = np.bincount(pieces.ravel(), (deep & (white_wall > grey_wall))[box].ravel())
    least = max(_OF_THE_LARGEST * lined.max(), 1000 * _LEAST_VENTRICLE_ML / scan.grid.voxel_volume)
    deep[box] = (lined >= least)[pieces]
    return deep
