"""Block matching: the shift that is left between two aligned scans, place by place."""

import numpy as np
from scipy import ndimage

from knownbrain.core.grid import Grid

BLOCK_MM = 10
_MOST_BLOCKS = 500
_STEPS = 12


def match_blocks(
    fixed: np.ndarray, moving: np.ndarray, usable: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The centres of blocks and their shifts, in mm along the voxel axes."""
    sides = np.maximum(4, np.round(BLOCK_MM / grid.spacing)).astype(int)
    corners = np.argwhere(np.ones(np.array(grid.shape) // sides, bool)) * sides
    voxels = corners[:, None] + np.argwhere(np.ones(sides, bool))
    voxels = voxels[usable[*voxels.T].mean(axis=0) > 0.9]
    voxels = voxels[:: len(voxels) // _MOST_BLOCKS + 1]
    if not len(voxels):
        return np.zeros((0, 3)), np.zeros((0, 3))
    at = tuple(np.moveaxis(voxels, 2, 0))
    pattern = fixed[at].astype(float)
    pattern -= pattern.mean(axis=1, keepdims=True)
    scale = np.linalg.norm(pattern, axis=1, keepdims=True) + 1e-30
    slopes = np.stack([g[at] for g in np.gradient(fixed, *grid.spacing)], axis=1) / scale[..., None]
    slopes -= slopes.mean(axis=2, keepdims=True)
    normal = slopes @ slopes.transpose(0, 2, 1)
    solver = np.linalg.pinv(normal, 1e-2) @ slopes
    shifts = np.zeros((len(voxels), 3))
    for _ in range(_STEPS):
        moved = np.moveaxis(voxels + (shifts / grid.spacing)[:, None], 2, 0)
        seen = ndimage.map_coordinates(moving, moved, float, order=1, mode="nearest")
        seen -= seen.mean(axis=1, keepdims=True)
        seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-30
        shifts += (solver @ (pattern / scale - seen)[..., None])[..., 0]
    return voxels.mean(axis=1) * grid.spacing, shifts
