"""Rigid and affine registration: a wide search, and then SimpleITK's optimiser."""

from itertools import product

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from knownbrain.anatomy.itk import RAS_TO_LPS, to_itk
from knownbrain.anatomy.pairs import Target, blur, covered, match_gain, shrink, whole_map
from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image, Labels
from knownbrain.fields.warp import resample, warp

_SEARCH_DEGREES = (0, -15, 15)
_SEARCH_VOXELS = 28  # across the mask
_SAMPLES = 60_000
_GAIN_MM = 15


def search(target: Target, moving: Image) -> np.ndarray:
    """The best of all shifts at a few rotations, so that the headers' origins do not matter."""
    grid = target.image.grid
    size = float((grid.spacing * grid.shape).max() / _SEARCH_VOXELS)
    scene = resample(shrink(moving, size), _upright(moving.grid, size), "linear")
    frame = _upright(grid, size)
    small, inside = shrink(target.image, size), shrink(Image(target.mask, grid), size)
    shape = [
        fft.next_fast_len(a + b, True) for a, b in zip(scene.grid.shape, frame.shape, strict=True)
    ]
    values = scene.data.astype(float) / np.abs(scene.data).max()
    plain, squared = fft.rfftn(values, shape), fft.rfftn(values**2, shape)
    best, answer = -np.inf, np.eye(4)
    for angles in product(_SEARCH_DEGREES, repeat=3):
        turn = _about(_centre(grid), Rotation.from_euler("xyz", angles, degrees=True).as_matrix())
        pull = whole_map(turn, None, frame)
        weights = warp(inside, pull, "linear").data.astype(float) ** 2
        pattern = warp(small, pull, "linear").data.astype(float)
        pattern -= np.average(pattern, weights=weights)
        window = fft.rfftn(weights, shape).conj()
        cross = fft.irfftn(plain * fft.rfftn(pattern * weights, shape).conj(), shape)
        spread = fft.irfftn(squared * window, shape)
        spread -= fft.irfftn(plain * window, shape) ** 2 / weights.sum()
        # The floor keeps empty space, where there is nothing to correlate, from winning.
        score = cross / np.sqrt(
            np.maximum(spread, 0.02 * spread.max()) * (pattern**2 * weights).sum()
        )
        if score.max() > best:
            best, peak = score.max(), np.array(np.unravel_index(score.argmax(), shape))
            peak = np.where(peak < scene.grid.shape, peak, peak - shape)
            shift = np.eye(4)
            shift[:3, 3] = scene.grid.to_world(peak) - frame.affine[:3, 3]
            answer = shift @ np.linalg.inv(turn)
    return answer


def refine(
    target: Target, moving: Image, matrix: np.ndarray, *, affine: bool, coarse: bool = True
) -> np.ndarray:
    """Each round resamples the moving scan afresh, matches its bias, and fits what is left."""
    grid = target.image.grid
    finest = max(1.0, float(grid.spacing.min()))
    for size in (4 * finest, 2 * finest, 2 * finest):
        pull = whole_map(matrix, None, grid)
        usable = target.mask & covered(moving, pull)
        if usable.sum() < 0.05 * target.mask.sum():
            break
        pulled = match_gain(warp(moving, pull).data, target.image.data, usable, grid, _GAIN_MM)
        fixed, pulled = (Image(blur(x, grid, size / 2), grid) for x in (target.image.data, pulled))
        matrix = matrix @ _optimise(fixed, pulled, usable, size, affine)
    return matrix


def _optimise(
    fixed: Image, moving: Image, usable: np.ndarray, size: float, affine: bool
) -> np.ndarray:
    import SimpleITK as sitk

    transform = sitk.AffineTransform(3) if affine else sitk.Euler3DTransform()
    centre = (RAS_TO_LPS[:3, :3] @ _centre(fixed.grid)).tolist()
    transform.SetCenter(centre)
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)  # or the order of its sums would depend on the threads
    method.SetMetricAsMeanSquares()
    method.SetMetricFixedMask(sitk.Cast(to_itk(Labels(usable, fixed.grid)), sitk.sitkUInt8))
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(min(1, _SAMPLES / usable.sum()), seed=1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(size / 2, 0.002, 60, 0.5, 1e-12)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(transform)
    method.Execute(to_itk(fixed), to_itk(moving))
    step = _about(np.array(centre), np.reshape(transform.GetMatrix(), (3, 3)))
    step[:3, 3] += transform.GetTranslation()
    return RAS_TO_LPS @ step @ RAS_TO_LPS


def _centre(grid: Grid) -> np.ndarray:
    return grid.to_world((np.array(grid.shape) - 1) / 2)


def _about(centre: np.ndarray, linear: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, centre - linear @ centre
    return matrix


def _upright(grid: Grid, size: float) -> Grid:
    """Cubes on the world's axes, around all of the grid."""
    shape = np.ceil(np.abs(grid.affine[:3, :3]) @ grid.shape / size - 1e-3).astype(int)
    affine = np.diag([size, size, size, 1])
    affine[:3, 3] = _centre(grid) - size * (shape - 1) / 2
    return Grid(tuple(shape), affine)
