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
from knownbrain.fields.smoothing import short_blur
from knownbrain.fields.warp import resample

# The blur of a lesion's edge: its own, and that of a slice's flanks over its thickness.
_EDGE_MM, _FLANK = 0.25, 0.2
_SUPPRESSED = re.compile("flair|^dir$", re.IGNORECASE)
_BRIGHTER, _LEAST_CONTRAST = 1.03, 0.1
_WINDOW_MM, _BESIDE, _NEAR = 2.0, 0.02, 0.7  # the last in voxels
_NEIGHBOUR = 0.12  # what that blur gives to the next voxel
_PAST = 0.04  # as far as its own texture goes
_FULL = 0.995  # the rest is the ripple of the subvoxels


@dataclass(frozen=True, eq=False)
class LesionContrast:
    """By how much each subvoxel differs from white matter in one scan, once it is lesion."""

    values: np.ndarray
    white: np.ndarray  # the intensity of normal white matter there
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
        priors = (fluid, grey, white - point_spread(own & shown))
        inner = near_the_skull(scan.tissues, scan.grid) < 0.01
        levels = measure_levels(image.data, scan.grid, priors, scan.segmentation.rank > 0, inner)
        like, values = _of_added_lesions(state, levels, name)
        values *= (normal := values_at(Image(levels.wm, scan.grid), state.points))
        if any(part.shown and part.growth for part in state.lesions):
            grows = any(part.growth > 0 for part in state.lesions)
            found = _of_own_lesions(image.data - levels.wm, own & shown, white, scan.grid, grows)
            given = state.spread([part.shown for part in state.lesions]) > 0
            values[given] = values_at(found, state.points[given])
        return cls(values, normal, like)


def _of_added_lesions(
    state: LesionState, levels: TissueLevels, name: str
) -> tuple[str, np.ndarray]:
    """As fractions of white matter's intensity. Lesions tend to CSF, unless that is suppressed."""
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
    return like, values


def _of_own_lesions(
    excess: np.ndarray, mask: np.ndarray, white: np.ndarray, grid: Grid, grows: bool
) -> Image:
    """From the scan's `excess` over normal white matter. `white` is the blurred mask of that."""
    box = grid.widen(bounding_box(mask) or grid.whole, np.ceil(12 / grid.spacing).astype(int))
    excess, fraction = excess[box], short_blur(mask[box], _NEIGHBOUR)
    pure = (white[box] > 0.9) | mask[box]

    def ratio(top: np.ndarray, bottom: np.ndarray, counted: np.ndarray, sigma: Any) -> np.ndarray:
        """Of local sums, which no blur of the scan alters. Far from any voxel, of all the sums."""
        whole = top[counted].sum(dtype=float) / (bottom[counted].sum(dtype=float) or 1)
        top, bottom = (ndimage.gaussian_filter(v * counted, sigma) for v in (top, bottom))
        return np.asarray((top + 1e-4 * whole) / (bottom + 1e-4))

    if not grows:  # each part takes away just what it showed
        return Image(ratio(excess, fraction, pure & (fraction > _BESIDE), _NEAR), grid.crop(box))
    # New tissue looks like the rim. It gains less where a halo has changed it already.
    on_rim = pure & (fraction > _BESIDE) & (fraction < 1 - _BESIDE)
    rim = ratio(excess, fraction, on_rim, _WINDOW_MM / grid.spacing)
    halo = ndimage.gaussian_filter((excess - rim * fraction) * pure, _NEAR)
    return Image(rim - np.clip(halo, np.minimum(rim, 0), np.maximum(rim, 0)), grid.crop(box))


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
        values = image.data.copy(order="F")
        for part in (np.minimum(gained, 0), np.maximum(gained, 0)):
            change = self._sum(part * contrast.values, there)
            old = values[box := there.box_of(change.grid)]
            new = np.maximum(old + change.data * (old != 0), np.minimum(old, 0))
            if part.min() < 0:  # what heals must not go past normal white matter
                total, weight = (
                    self._sum(-part * (contrast.values != 0) * v, there).data
                    for v in (contrast.white, 1)
                )
                white = total / np.maximum(weight, 1e-30)
                new = new.clip(
                    np.minimum(old, white * (1 - _PAST)), np.maximum(old, white * (1 + _PAST))
                )
            values[box] = new
        return Image(values, grid)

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
