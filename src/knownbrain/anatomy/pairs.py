"""Two scans side by side on one small grid, as registration and its checks need them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from knownbrain.core.errors import InputError
from knownbrain.core.grid import Box, Grid, Reorientation, bounding_box
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.warp import warp

MARGIN_MM = 6
_LEAST_VOXELS = 8


@dataclass(frozen=True, eq=False)
class Target:
    """The fixed scan and its mask in RAS order, cut to the mask and a margin."""

    image: Image
    mask: np.ndarray
    box: Box  # of the whole fixed grid in RAS order

    @classmethod
    def of(cls, fixed: Image, mask: np.ndarray | None) -> "Target":
        require_structure(fixed.data, "fixed scan")
        if mask is None:
            mask = foreground(fixed.data)
        if mask.shape != fixed.grid.shape:
            raise InputError(
                f"The mask has the shape {mask.shape}, but the fixed scan has {fixed.grid.shape}. "
                "Give a mask on the grid of the fixed scan."
            )
        order = Reorientation.to_ras(fixed.grid)
        mask = order.apply(np.asarray(mask, bool))
        box = bounding_box(mask)
        if box is None or min(part.stop - part.start for part in box) < _LEAST_VOXELS:
            raise InputError(
                f"The mask is under {_LEAST_VOXELS} voxels across. Give one of the whole brain."
            )
        box = order.grid.widen(box, np.ceil(MARGIN_MM / order.grid.spacing - 1e-3).astype(int))
        image = Image(order.apply(fixed.data)[box], order.grid.crop(box))
        require_structure(image.data[mask[box]], "fixed scan, inside the mask,")
        return cls(image, np.asfortranarray(mask[box]), box)


def require_structure(values: np.ndarray, name: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"The {name} holds NaN or infinity. Set those voxels to 0.")
    if values.min() == values.max():
        raise InputError(f"The {name} has one value throughout. Give a scan of the brain.")


def foreground(values: np.ndarray) -> np.ndarray:
    """The head, or the brain of a stripped scan."""
    return ndimage.binary_fill_holes(values > values.mean() / 2)


def in_ras_order(image: Image) -> Image:
    order = Reorientation.to_ras(image.grid)
    return Image(order.apply(image.data), order.grid)


def whole_map(matrix: np.ndarray, field: Field | None, grid: Grid) -> Field:
    """matrix @ (x + field(x)) as one displacement on `grid`, which is also the field's."""
    offsets = ((matrix - np.eye(4)) @ grid.affine)[:3]
    i, j, k = np.ogrid[tuple(slice(n) for n in grid.shape)]
    out = np.empty((*grid.shape, 3), np.float32, order="F")
    for n, (a, b, c, d) in enumerate(offsets):
        out[..., n].T[...] = (a * i + b * j + d).T + (c * k).T
        if field is not None:
            for m in range(3):
                out[..., n] += np.float32(matrix[n, m]) * field.data[..., m]
    return Field(out, grid)


def covered(moving: Image, field: Field) -> np.ndarray:
    """The voxels that the field sends into the moving scan's field of view."""
    ones = Image(np.ones(moving.grid.shape, np.float32, order="F"), moving.grid)
    return warp(ones, field, "nearest").data > 0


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
    own = local_mean(values, weights, grid, sigma_mm)
    gain = np.divide(
        local_mean(like, weights, grid, sigma_mm), own, out=np.zeros_like(own), where=own > 0
    )
    return values * gain
