"""The true field at a sample of the brain's voxels, for a quick comparison of readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knownbrain.core.grid import Grid, bounding_box
from knownbrain.core.volumes import Field
from knownbrain.fields.motion import rigid_fit
from knownbrain.fields.parametric import Transform, transformed

_SAMPLES = 32  # along the longest axis


@dataclass(frozen=True, eq=False)
class TrueField:
    """The true field, the baseline's brain on its grid, and the follow-up's grid."""

    field: Field
    brain: np.ndarray
    moving: Grid

    @cached_property
    def _sample(self) -> tuple[Field, np.ndarray]:
        """A lattice of the true field's voxels, and those of them that are brain."""
        box = bounding_box(self.brain) or self.field.grid.whole
        step = -(-max(part.stop - part.start for part in box) // _SAMPLES)
        some = tuple(slice(part.start, part.stop, step) for part in box)
        affine = self.field.grid.crop(box).affine * [step, step, step, 1]
        inside = self.brain[some]
        return Field(self.field.data[some], Grid(inside.shape, affine)), inside

    @cached_property
    def points(self) -> np.ndarray:
        true, inside = self._sample
        return true.grid.to_world(np.argwhere(inside))

    def offsets(self, transforms: Sequence[Transform]) -> np.ndarray:
        """How far the chain moves each of `points`."""
        true, inside = self._sample
        return transformed(true.grid, transforms).data[inside]

    def error(self, transforms: Sequence[Transform]) -> float:
        """The root mean square in the brain, in mm. With no transform, it is the true movement."""
        true, inside = self._sample
        return rms(self.offsets(transforms) - true.data[inside])

    def inverse_error(self, transforms: Sequence[Transform]) -> float:
        """How far the chain is from undoing the true field."""
        true, inside = self._sample
        return rms(transformed(true, transforms).data[inside])

    def pose_mm(self, transforms: Sequence[Transform]) -> float:
        """How far the rigid part of the chain moves the brain."""
        pose = rigid_fit(self.points, self.points + self.offsets(transforms))
        return rms(self.points @ pose[:3, :3].T + pose[:3, 3] - self.points)


def rms(vectors: np.ndarray) -> float:
    """The root mean square of their lengths."""
    return float(np.sqrt(np.square(vectors, dtype=float).sum(axis=-1).mean()))
