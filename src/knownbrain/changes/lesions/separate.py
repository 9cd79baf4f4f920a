"""Separate lesions: irregular ovoids, many of them beside the ventricles."""

from typing import Any

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.lesions.places import Place
from knownbrain.anatomy.lesions.state import Lesion
from knownbrain.changes.lesions.intensities import separate_intensities
from knownbrain.changes.lesions.white_matter import WhiteMatter, lowest_first, ripples

#: A smaller lesion may fill no voxel by half, and so vanish from a mask.
LEAST_VOXELS = 10
_SIZE_SPREAD, _SIZE_RANGE = 1.0, (0.2, 30)  # of the logarithm, and in medians
_ELONGATION, _WIDTH, _AXES_SPREAD = 2.5, 1.45, 0.25  # the longer axes over the shortest
_ROUGHNESS = 0.14
_GAP_MM = 3.0
# Beside a ventricle a typical lesion is this many times as likely as far from one.
_PERIVENTRICULAR, _DECAY_MM = 4.0, 6.0
_INFRATENTORIAL, _JUXTACORTICAL = 0.08, 0.15  # the weights of centres that lie there
_RADIAL_MM = 12  # nearer than this, lesions point away from the ventricle: Dawson's fingers
_LEAST_WHOLE = 0.7  # of its shape must have room
_CANDIDATES, _TRIES = 200, 60


class SeparateLesions:
    """Places one after another, each clear of all before it."""

    def __init__(self, white: WhiteMatter, median_ml: float) -> None:
        self._white, self._median = white, 1000 * median_ml
        self._free = white.mask.copy()
        self._gap = np.maximum(np.rint(_GAP_MM / white.grid.spacing), 2).astype(int)
        self._keep_clear_of(np.argwhere(white.labelled_lesions))

    def avoid(self, lesion: Lesion) -> None:
        self._keep_clear_of(self._white.voxels_at(lesion.points))

    def _keep_clear_of(self, voxels: np.ndarray) -> None:
        if len(voxels):
            spans = tuple(map(slice, voxels.min(axis=0), voxels.max(axis=0) + 1))
            box = self._white.grid.widen(spans, self._gap)
            taken = np.zeros_like(self._free[box])
            taken[*(voxels - [span.start for span in box]).T] = True
            self._free[box] &= ~ndimage.maximum_filter(taken, 2 * self._gap + 1)

    def place(self, rng: np.random.Generator, largest: float = 1, **timing: Any) -> Lesion | None:
        """With room to become `largest` times its size. None if there is none."""
        mm3, white = self._volume(rng), self._white
        size = round(mm3 / white.subvoxel_mm3)
        for centre in self._centres(mm3, rng):
            points = self._shape(centre, int(np.ceil(size * largest)), rng)
            if points is not None and self._is_one_piece(points[:size]):
                looks = separate_intensities(points, mm3 / 1000, rng)
                lesion = Lesion(points=points.astype(np.float32), size=size, **looks | timing)
                self.avoid(lesion)
                return lesion
        return None

    def _volume(self, rng: np.random.Generator) -> float:
        """Log-normal, within limits."""
        from scipy.special import ndtr, ndtri

        least = max(_SIZE_RANGE[0] * self._median, LEAST_VOXELS * self._white.grid.voxel_volume)
        most = max(_SIZE_RANGE[1] * self._median, 2 * least)
        ends = ndtr(np.log(np.array([least, most]) / self._median) / _SIZE_SPREAD)
        return float(self._median * np.exp(_SIZE_SPREAD * ndtri(rng.uniform(*ends))))

    def _centres(self, mm3: float, rng: np.random.Generator) -> np.ndarray:
        """Some, in the order in which to try them."""
        white = self._white
        voxels = white.voxels[rng.integers(len(white.voxels), size=_CANDIDATES * 10)]
        if np.count_nonzero(free := self._free[*voxels.T]) >= _CANDIDATES:
            voxels = voxels[free][:_CANDIDATES]
        else:
            voxels = rng.permutation(np.argwhere(self._free))[:_CANDIDATES]
        points = white.grid.to_world(voxels + rng.uniform(-0.5, 0.5, voxels.shape))
        places = white.order.apply(white.places.data)[*voxels.T]
        below, outer = places == Place.INFRATENTORIAL.value, places == Place.JUXTACORTICAL.value
        weights = np.select([below, outer], [_INFRATENTORIAL, _JUXTACORTICAL], 1.0)
        if white.walls:
            pull = (_PERIVENTRICULAR - 1) * np.sqrt(mm3 / 50)  # most volume is periventricular
            weights *= 1 + ~below * pull * np.exp(-white.walls.query(points)[0] / _DECAY_MM)
        return points[lowest_first(np.log(rng.exponential(size=len(points)) / weights))[:_TRIES]]

    def _shape(self, centre: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """The subvoxels nearest to the centre, by a distance that is stretched and bent."""
        white, grid = self._white, self._white.grid
        radius = (count * white.subvoxel_mm3 * 3 / (4 * np.pi)) ** (1 / 3)
        axes = np.array([_ELONGATION, _WIDTH, 1]) * np.exp(_AXES_SPREAD * rng.standard_normal(3))
        axes *= radius / axes.prod() ** (1 / 3)
        stretch = self._directions(centre, rng) / axes
        middle = white.voxels_at(centre)
        reach = np.ceil(1.6 * axes.max() / grid.spacing).astype(int)
        box = grid.widen(tuple(map(slice, middle, middle + 1)), reach)
        voxels = np.argwhere(self._free[box]) + [span.start for span in box]
        lengths = np.linalg.norm((grid.to_world(voxels) - centre) @ stretch, axis=1)
        points = white.subvoxels(voxels[lengths < 1.6 + grid.spacing.max() / axes.min()])
        unit = (points - centre) @ stretch
        far = np.linalg.norm(unit, axis=1) * np.exp(_ROUGHNESS * ripples(unit, 2.2, rng))
        order = lowest_first(far)[:count]
        return (
            points[order] if len(order) == count and far[order[-1]] ** -3 > _LEAST_WHOLE else None
        )

    def _directions(self, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of its axes, as columns, with the longest first."""
        vectors = rng.standard_normal((3, 3))
        if walls := self._white.walls:
            distance, nearest = walls.query(centre)
            if 0 < distance < _RADIAL_MM:
                vectors[:, 0] = 0.3 * vectors[:, 0] + (centre - walls.data[nearest]) / distance
        return np.linalg.qr(vectors)[0]

    def _is_one_piece(self, points: np.ndarray) -> bool:
        """And thick enough to be one in a mask, after a scanner's blur."""
        voxels = self._white.voxels_at(points)
        voxels -= voxels.min(axis=0) - 1
        fractions = np.zeros(voxels.max(axis=0) + 2)
        np.add.at(fractions, tuple(voxels.T), 1 / self._white.per_voxel)
        blurred = ndimage.gaussian_filter(fractions, 0.5)
        masks = (fractions > 0, blurred > 0.45)
        return bool(blurred.max() > 0.55) and all(ndimage.label(mask)[1] == 1 for mask in masks)
