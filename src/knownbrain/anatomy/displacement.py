"""Where the baseline's points have gone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knownbrain.core.surface import Surface
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.jacobian import jacobian


def values_at(image: Image, points: np.ndarray) -> np.ndarray:
    """An image between its voxels, at world points (N, 3)."""
    from scipy import ndimage

    indices = image.grid.to_indices(points).T
    return ndimage.map_coordinates(image.data, indices, order=1, mode="nearest")


def vectors_at(field: Field, points: np.ndarray) -> np.ndarray:
    """The same of a displacement field."""
    return np.stack([values_at(field.component(n), points) for n in range(3)], axis=1)


@dataclass(frozen=True, eq=False)
class Displacement:
    """A displacement field with its inverse, on the scan's grid or on a box of it."""

    forward: Field
    backward: Field
    asked: np.ndarray | None = None  # the loss that each voxel was to have, and NaN where free
    moving: np.ndarray | None = None  # a mask outside which all is 0, if one is known
    remake: "Callable[[], Displacement] | None" = None  # where that is cheaper than keeping it

    @cached_property
    def jacobian(self) -> Image:
        """The determinant of `forward`."""
        return jacobian(self.forward)

    def moved(self, surface: Surface) -> Surface:
        """Rounded as GIFTI will round it, so that the truth is that of the files."""
        points = surface.vertices + vectors_at(self.forward, surface.vertices)
        return Surface(points.astype(np.float32), surface.faces)
