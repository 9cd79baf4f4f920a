"""Lesions as lists of subvoxels, which move with the tissue and so need no resampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knownbrain.anatomy.displacement import Displacement, values_at, vectors_at
from knownbrain.core.volumes import Labels
from knownbrain.fields.motion import ScannerTransform


@dataclass(frozen=True, eq=False, kw_only=True)
class Lesion:
    """Its size is a number of subvoxels, of which the last may count in part."""

    points: np.ndarray  # (N, 3) in the baseline, in the order in which it takes them
    size: float  # at its onset
    onset: float = 0.0
    growth: float = 0.0  # of its volume in each unit of time, compounded
    shown: int = 0  # the size that it has in the input scan
    water: float = 0.0  # how far its intensity lies from white matter's towards CSF's
    flair: float = 0.0  # by how much it is brighter than white matter in FLAIR
    texture: np.ndarray | float = 1.0  # a factor on both, for each subvoxel

    def wanted(self, time: float) -> float:
        """Its size at a time, if it had all the room that it needs."""
        return self.size * (1 + self.growth) ** time if time >= self.onset else 0.0


@dataclass(frozen=True, eq=False)
class LesionState:
    """All the lesions that a head will ever have, and a time. The first has the number 1."""

    lesions: Sequence[Lesion]
    subvoxel_mm3: float
    places: Labels  # the `Place` of each voxel of white matter
    points: np.ndarray  # of all the lesions in turn, which share this array over time
    time: float = 0.0

    @classmethod
    def of(cls, lesions: Sequence[Lesion], subvoxel_mm3: float, places: Labels) -> "LesionState":
        points = np.concatenate([np.zeros((0, 3), np.float32), *(own.points for own in lesions)])
        parts = np.split(points, np.cumsum([len(own.points) for own in lesions]))
        lesions = [replace(own, points=part) for own, part in zip(lesions, parts, strict=False)]
        return cls(lesions, subvoxel_mm3, places, points)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of the lesion that each subvoxel belongs to."""
        return self.spread(range(1, len(self.lesions) + 1)).astype(np.int32)

    def spread(self, values: Sequence[float]) -> np.ndarray:
        """One value of each lesion, for each of its subvoxels."""
        return np.repeat(np.array(values, float), [len(own.points) for own in self.lesions])

    def filled(self, time: float | None = None) -> np.ndarray:
        """The fraction of each subvoxel that is lesion, now or at another time."""
        return self._first(
            [own.wanted(self.time if time is None else time) for own in self.lesions]
        )

    @property
    def shown(self) -> np.ndarray:
        """The same in the input scan."""
        return self._first([own.shown for own in self.lesions])

    def _first(self, sizes: Sequence[float]) -> np.ndarray:
        ends = np.cumsum([0, *(len(own.points) for own in self.lesions)])[:-1] + sizes
        return np.clip(self.spread(ends) - np.arange(len(self.points)), 0, 1)


def carried(
    points: np.ndarray, moved: Displacement | None, pose: ScannerTransform | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Where points of the baseline lie in a scan, and by what factor their volumes have grown."""
    ratio = np.ones(len(points))
    if moved and len(points):
        points, ratio = (
            points + vectors_at(moved.forward, points),
            values_at(moved.jacobian, points),
        )
    if pose is None or not len(points):
        return points, ratio
    seen = pose.undo(points)
    if pose.gain.any() or pose.cubic.any():
        steps = [(pose.undo(points + step) - pose.undo(points - step)) / 2 for step in np.eye(3)]
        ratio = ratio * np.einsum("ni,ni->n", steps[0], np.cross(steps[1], steps[2]))
    return seen, ratio
