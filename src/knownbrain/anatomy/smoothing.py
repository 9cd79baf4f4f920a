"""Blurs, local means and the gain that makes one scan look like another."""

import numpy as np
from scipy import ndimage

from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image


def blur(values: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    sigma = (sigma_mm / grid.spacing)[::-1]
    return ndimage.gaussian_filter(values.T, sigma, output=np.float32, truncate=3).T


def shrink(image: Image, spacing_mm: float) -> Image:
    """Blurred, and with voxels of about that size, or its own where those are larger."""
    steps = np.maximum(1, spacing_mm / image.grid.spacing + 0.25).astype(int)
    values = image.data.T
    for axis, step in enumerate(steps[::-1]):
        sigma = spacing_mm / 2 / image.grid.spacing[2 - axis]
        values = ndimage.gaussian_filter1d(values, sigma, axis, truncate=3)
        values = values.take(range(0, values.shape[axis], step), axis)
    return Image(values.T, Grid(values.T.shape, image.grid.affine * [*steps, 1]))


def local_mean(values: np.ndarray, weights: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    """A wide weighted mean around each voxel, worked out on blocks because it varies slowly."""
    steps = np.maximum(1, sigma_mm / 2 / grid.spacing + 0.25).astype(int)[::-1]
    sums = []
    for part in (np.multiply(values, weights, dtype=np.float32).T, weights.T.astype(np.float32)):
        for axis, step in enumerate(steps):
            part = np.add.reduceat(part, range(0, part.shape[axis], step), axis)
        sigma = sigma_mm / grid.spacing[::-1] / steps
        sums.append(ndimage.gaussian_filter(part, sigma, mode="constant"))
    # Far from any weight, the mean of the whole takes over.
    prior = 1e-4 * steps.prod()
    mean = (sums[0] + prior * sums[0].sum() / max(sums[1].sum(), prior)) / (sums[1] + prior)
    mean = mean.astype(np.float32)
    for axis in (2, 1, 0):
        mean = _stretch(mean, axis, steps[axis], values.T.shape[axis])
    return mean.T


def _stretch(blocks: np.ndarray, axis: int, step: int, length: int) -> np.ndarray:
    at = np.clip((np.arange(length) + 0.5) / step - 0.5, 0, blocks.shape[axis] - 1)
    low = at.astype(int)
    share = (at - low).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    return blocks.take(low, axis) * (1 - share) + blocks.take(low + 1, axis, mode="clip") * share


def match_gain(
    values: np.ndarray, like: np.ndarray, weights: np.ndarray, grid: Grid, sigma_mm: float
) -> np.ndarray:
    """`values` under the smooth gain that gives them the scale and the bias field of `like`."""
    goal = local_mean(like, weights, grid, sigma_mm)
    for _ in range(3):  # one pass falls short where the gain is steep at the edge of the weights
        own = local_mean(values, weights, grid, sigma_mm)
        values = values * np.divide(goal, own, out=np.zeros_like(own), where=own > 0)
    return values
