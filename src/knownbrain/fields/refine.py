"""Bringing a smooth field onto finer voxels without the facets of trilinear interpolation."""

import numpy as np
from scipy import ndimage

from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Field
from knownbrain.fields.algebra import on_grid

_MIDPOINT = np.array([-1, 9, 9, -1], np.float32) / 16  # of the cubic through four voxels


def refined(field: Field, grid: Grid) -> Field:
    """The same movement on another grid. It may fold where the field is nearly flat."""
    if grid.spacing.min() < 0.75 * field.grid.spacing.min():
        values = field.data.T
        for axis in (3, 2, 1):
            values = _with_midpoints(values, axis)
        field = Field(values.T, Grid(values.shape[:0:-1], field.grid.affine * [0.5, 0.5, 0.5, 1]))
    return Field(field.data, grid) if grid.matches(field.grid) else on_grid(field, grid)


def _with_midpoints(values: np.ndarray, axis: int) -> np.ndarray:
    shape = list(values.shape)
    shape[axis] = 2 * shape[axis] - 1
    out = np.empty(shape, np.float32)
    new, old = np.moveaxis(out, axis, 0), np.moveaxis(values, axis, 0)
    new[::2] = old
    new[1::2] = np.moveaxis(ndimage.correlate1d(values, _MIDPOINT, axis), axis, 0)[1:]
    new[1], new[-2] = (old[0] + old[1]) / 2, (old[-1] + old[-2]) / 2
    return out
