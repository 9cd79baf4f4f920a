"""Lesions in a scan of any contrast: their partial volumes, times their contrast, are added."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from knownbrain.acquisition.renderers.conserving import in_box
from knownbrain.acquisition.renderers.placement import Placement
from knownbrain.acquisition.sources import IntensitySource
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.displacement import values_at
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.lesions.state import LesionState, carried
from knownbrain.anatomy.tissues.tissue_levels import TissueLevels, measure_levels
from knownbrain.anatomy.tissues.unmixing import near_the_skull, point_spread
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid, bounding_box
from knownbrain.core.padded import padded
from knownbrain.core.volumes import Image, Labels
from knownbrain.fields.scatter import scattered
from knownbrain.fields.warp import resample

# The blur of a lesion's edge: its own, and that of a slice's flanks over its thickness.
_EDGE_MM, _FLANK = 0.25, 0.2
_SUPPRESSED = re.compile("flair|^dir$", re.IGNORECASE)
_BRIGHTER, _LEAST_CONTRAST = 1.03, 0.1
_WINDOW_MM, _BESIDE = 2.0, 0.02
_FULL = 0.995  # the rest is the ripple of the subvoxels


@dataclass(frozen=True, eq=False)
class LesionContrast:
    """By how much each subvoxel differs from white matter in one scan, once it is lesion."""

    values: np.ndarray
    like: str  # the contrast that the scan was taken for

    @classmethod
    def fit(cls, source: IntensitySource, baseline: Anatomy, name: str = "") -> "LesionContrast":
        """`name` is that of a further contrast.

        Raises:
            InputError: The scan's tissues do not tell how a lesion would look.
        """
        scan, state, mask = baseline.head.segmented, baseline.lesions, baseline.head.lesion_mask
        assert state
        image = in_box(source, scan)
        own = np.zeros(scan.grid.shape, bool, order="F") if mask is None else mask[scan.box]
        shown = image.data != 0
        grey = point_spread((scan.tissues == Tissue.GM.value) & shown)
        white = point_spread((scan.tissues == Tissue.WM.value) & shown)
        fluid = (1 - grey - white) * (scan.tissues == Tissue.CSF.value)
        priors = (fluid, grey, white - (lesion := point_spread(own & shown)))
        inner = near_the_skull(scan.tissues, scan.grid) < 0.01
        levels = measure_levels(image.data, scan.grid, priors, scan.segmentation.rank > 0, inner)
        like, values = _of_added_lesions(state, levels, scan.grid, name)
        if any(part.shown and part.growth for part in state.lesions):
            weights = (lesion > _BESIDE) & ((white > 0.9) | own)
            found = _local_ratio(weights * (image.data - levels.wm), weights * lesion, scan.grid)
            given = state.spread([part.shown for part in state.lesions]) > 0
            values[given] = values_at(found, state.points[given])
        return cls(values, like)


def _of_added_lesions(
    state: LesionState, levels: TissueLevels, grid: Grid, name: str
) -> tuple[str, np.ndarray]:
    """A lesion holds more water, and so looks more like CSF, unless that is suppressed."""
    csf, gm, wm = levels.typical
    if abs(csf - wm) < _LEAST_CONTRAST * abs(wm) or not wm > 0:
        raise InputError(
            f"Its white matter ({wm:.3g}) and CSF ({csf:.3g}) do not tell how a lesion would look. "
            "Give a magnitude image with T1, T2 or FLAIR contrast."
        )
    suppressed = csf < wm and (gm > _BRIGHTER * wm or bool(_SUPPRESSED.search(name)))
    sizes = [(own.flair if suppressed else own.water * (csf / wm - 1)) for own in state.lesions]
    textures = (np.broadcast_to(own.texture, len(own.points)) for own in state.lesions)
    values = state.spread(sizes) * np.concatenate([[], *textures])
    like = "FLAIR" if suppressed else "T1" if csf < wm else "T2"
    return like, values * values_at(Image(levels.wm, grid), state.points)


def _local_ratio(top: np.ndarray, bottom: np.ndarray, grid: Grid) -> Image:
    """Of two local sums. Far from any voxel that counts, it is that of the whole sums."""
    box = grid.widen(bounding_box(bottom > 0) or grid.whole, np.ceil(8 / grid.spacing).astype(int))
    near = (ndimage.gaussian_filter(v[box], _WINDOW_MM / grid.spacing) for v in (top, bottom))
    whole = top.sum(dtype=float) / (bottom.sum(dtype=float) or 1)
    return Image((next(near) + 1e-4 * whole) / (next(near) + 1e-4), grid.crop(box))


@dataclass(frozen=True, eq=False)
class PlacedLesions:
    """The lesions of one anatomy, as they lie in its T1 scan."""

    placement: Placement
    state: LesionState

    @cached_property
    def _carried(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subvoxel's centre and volume."""
        anatomy, offset, points = (
            self.placement.anatomy,
            self.placement.poses.offset,
            self.state.points,
        )
        points = points - offset.matrix[:3, 3] if offset else points
        points, ratio = carried(points, anatomy.displacement, anatomy.pose)
        return points, ratio * self.state.subvoxel_mm3

    def _sum(self, values: np.ndarray, grid: Grid) -> Image:
        points, volumes = self._carried
        return scattered(points, values * volumes, grid, np.hypot(_EDGE_MM, _FLANK * grid.spacing))

    def drawn(self, image: Image, contrast: LesionContrast, to_first: Any = None) -> Image:
        """The image with what its lesions have gained and lost since the input.

        `to_first` is the rigid matrix from the points of a further contrast to the T1's.
        """
        if not (gained := self.state.filled() - self.state.shown).any():
            return image
        grid = image.grid
        there = grid if to_first is None else Grid(grid.shape, to_first @ grid.affine)
        change = self._sum(gained * contrast.values, there)
        box = there.box_of(change.grid)
        assert box
        old = image.within(box)
        new = np.maximum(old + change.data * (old != 0), np.minimum(old, 0))
        return padded(Image(new, grid.crop(box)), grid, image.data)

    def fractions(self) -> Image:
        """Their partial volumes."""
        part = self._sum(self.state.filled(), grid := self.placement.grid)
        return padded(Image(np.where(part.data > _FULL, 1, part.data), part.grid), grid)

    def labels(self, grid: Grid) -> dict[str, Labels]:
        """The number of the lesion that reaches into each voxel, and the places of white matter."""
        indices = grid.to_indices(self._carried[0])
        inside = grid.contains(indices) & (self.state.filled() > 0)
        ids = np.zeros(grid.shape, np.int16, order="F")
        ids[*np.floor(indices[inside] + 0.5).astype(int).T] = self.state.numbers[inside]
        places = self.placement.placed(padded(self.state.places, self.placement.grid))
        return {"lesion_ids": Labels(ids, grid), "lesion_places": resample(places, grid)}


def placed_lesions(placement: Placement) -> PlacedLesions | None:
    """None for an anatomy without `Lesions`."""
    state = placement.anatomy.lesions
    return PlacedLesions(placement, state) if state else None
