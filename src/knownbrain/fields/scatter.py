"""Adding small volumes at points into the voxels of a grid, so that their sum is conserved."""

import math

import numpy as np

from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image
from knownbrain.runtime.jit import kernel

_SIGMAS = 3.0


def scattered(points: np.ndarray, amounts: np.ndarray, grid: Grid, sigma_mm: np.ndarray) -> Image:
    """The amount for each cubic millimetre in each voxel, in the box of `grid` that gets any.

    Args:
        points: (N, 3) in the world. What falls outside the grid is lost.
        amounts: One for each point.
        grid: Its voxels may have any size and direction.
        sigma_mm: Of the Gaussian that spreads each point, along each of the grid's axes.
    """
    indices, sigmas = grid.to_indices(points[amounts != 0]), sigma_mm / grid.spacing
    low, high = np.zeros(3), np.zeros(3)
    if len(indices):
        low, high = indices.min(axis=0) - _SIGMAS * sigmas, indices.max(axis=0) + _SIGMAS * sigmas
    low, high = (
        np.rint(end).clip(0, np.subtract(grid.shape, 1)).astype(int) for end in (low, high)
    )
    part = grid.crop(tuple(map(slice, low.tolist(), (high + 1).tolist())))
    out = np.zeros(part.shape, order="F")
    _add(indices - low, amounts[amounts != 0] / grid.voxel_volume, sigmas, out)
    return Image(out, part)


@kernel
def _add(indices: np.ndarray, amounts: np.ndarray, sigmas: np.ndarray, out: np.ndarray) -> None:
    weights = np.zeros((3, int(2 * _SIGMAS * sigmas.max()) + 2))
    first, count = np.zeros(3, np.int64), np.zeros(3, np.int64)
    whole = 2 * math.erf(_SIGMAS / math.sqrt(2))
    for n in range(len(amounts)):
        for axis in range(3):
            middle, sigma = indices[n, axis], sigmas[axis]
            first[axis] = max(math.floor(middle - _SIGMAS * sigma + 0.5), 0)
            last = min(math.floor(middle + _SIGMAS * sigma + 0.5), out.shape[axis] - 1)
            count[axis], below = last - first[axis] + 1, 0.0
            for step in range(count[axis] + 1):
                face = min(max((first[axis] + step - 0.5 - middle) / sigma, -_SIGMAS), _SIGMAS)
                above = math.erf(face / math.sqrt(2)) / whole
                if step:
                    weights[axis, step - 1] = above - below
                below = above
        for k in range(count[2]):
            for j in range(count[1]):
                amount = amounts[n] * weights[2, k] * weights[1, j]
                for i in range(count[0]):
                    out[first[0] + i, first[1] + j, first[2] + k] += amount * weights[0, i]
