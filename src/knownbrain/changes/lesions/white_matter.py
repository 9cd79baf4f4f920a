"""The white matter in which lesions are placed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from knownbrain.anatomy.head import Head
from knownbrain.anatomy.labels.neuromorphometrics import MUSE
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.anatomy.lesions.places import lateral_ventricles, places_of
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.changes.presets.labelling import LEAST_DICE, template_regions
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid, Reorientation
from knownbrain.core.volumes import Labels
from knownbrain.runtime.notices import hushed, notify

_SUBVOXEL_MM = 0.5
_WAVES = 12
_LEAST_BRAIN_ML = 600


@dataclass(frozen=True, eq=False)
class WhiteMatter:
    """Its arrays have their axes in RAS order, so that a seed does not depend on the file's."""

    order: Reorientation
    places: Labels  # in the scan's own order
    ventricles: np.ndarray
    labelled_lesions: np.ndarray  # such as FreeSurfer's hypointensities

    @classmethod
    def of(cls, head: Head) -> "WhiteMatter":
        scan = _with_regions(head)
        order, ventricles = Reorientation.to_ras(scan.grid), lateral_ventricles(scan)
        places = Labels(places_of(scan, ventricles), scan.grid)
        lesions = scan.segmentation.mask(scan.segmentation.atlas.named("lesion|hypointens|wmsa"))
        return cls(order, places, order.apply(ventricles), order.apply(lesions))

    @property
    def grid(self) -> Grid:
        return self.order.grid

    @cached_property
    def mask(self) -> np.ndarray:
        return np.ascontiguousarray(self.order.apply(self.places.data) > 0)

    @cached_property
    def voxels(self) -> np.ndarray:
        return np.argwhere(self.mask)

    @cached_property
    def walls(self) -> KDTree | None:
        """The outermost voxels of the lateral ventricles, if any were found."""
        return outline(self.ventricles, self.grid) if self.ventricles.any() else None

    @cached_property
    def _offsets(self) -> np.ndarray:
        steps = np.ceil(self.grid.spacing / _SUBVOXEL_MM - 0.05).astype(int).clip(1)
        return (np.argwhere(np.ones(steps)) + 0.5) / steps - 0.5

    @property
    def per_voxel(self) -> int:
        """How many subvoxels a voxel has."""
        return len(self._offsets)

    @property
    def subvoxel_mm3(self) -> float:
        return self.grid.voxel_volume / self.per_voxel

    def subvoxels(self, voxels: np.ndarray) -> np.ndarray:
        """The centres of those of each voxel (N, 3) in turn, in world millimetres."""
        return self.grid.to_world((voxels[:, None] + self._offsets).reshape(-1, 3))

    def voxels_at(self, points: np.ndarray) -> np.ndarray:
        return np.rint(self.grid.to_indices(points)).astype(int)


def _with_regions(head: Head) -> SegmentedScan:
    """Tissue classes take the nuclei for white matter, and do not tell the cerebellum apart."""
    scan = head.segmented
    ml = len(scan.brain_voxels) * scan.grid.voxel_volume / 1000
    if scan.segmentation.atlas.zero_is_fixed and ml > _LEAST_BRAIN_ML:
        with suppress(InputError), hushed():
            ids, fit = template_regions(head)
            if min(fit.values()) >= LEAST_DICE:
                return replace(
                    scan, segmentation=Segmentation.unchecked(Labels(ids, scan.grid), MUSE)
                )
        notify(
            "The template does not fit the scan, so lesions are placed by its tissue classes alone."
        )
    return scan


def outline(mask: np.ndarray, grid: Grid) -> KDTree:
    """For the distance from any point outside a mask to its nearest voxel."""
    voxels = np.argwhere(mask)
    box = tuple(map(slice, low := voxels.min(axis=0), voxels.max(axis=0) + 1))
    inner = ndimage.binary_erosion(mask[box])[*(voxels - low).T]
    return KDTree(grid.to_world(voxels[~inner]))


def ripples(points: np.ndarray, wavelength_mm: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth random function of place, with a standard deviation of 1."""
    waves = rng.standard_normal((_WAVES, 3)) * (2 * np.pi / wavelength_mm / np.sqrt(3))
    phases, total = rng.uniform(0, 2 * np.pi, _WAVES), np.zeros(len(points))
    for wave, phase in zip(waves, phases, strict=True):
        total += np.cos((points * wave).sum(axis=1) + phase)
    return total * np.sqrt(2 / _WAVES)


def lowest_first(values: np.ndarray) -> np.ndarray:
    """The order of some values, in which the rounding errors of a header decide no tie."""
    return np.argsort(values.round(4), kind="stable")
