"""The bias field of a scan, by N4 (Tustison et al. 2010)."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from knownbrain.core.grid import Box, Grid
from knownbrain.core.volumes import Image

_SAMPLE_MM = 5
_LEAST_SAMPLES = 500
_itk_setting = threading.Lock()


def bias_field(image: Image, box: Box, brain: np.ndarray, steps: tuple[int, ...]) -> np.ndarray:
    """The gain at each voxel of the image, with a median of 1 in `brain`, a mask of the box.

    `steps` has the most iterations at each level. Each level halves the distance between knots.
    """
    import SimpleITK as sitk

    strides = np.maximum(np.rint(_SAMPLE_MM / image.grid.spacing), 1).astype(int)
    every = tuple(slice(None, None, stride) for stride in strides)
    values = image.data[box][every]
    used = brain[every] & (values > 0)
    if used.sum() < _LEAST_SAMPLES or min(used.shape) < 4 or np.ptp(values[used]) == 0:
        return np.ones(image.grid.shape, np.float32, order="F")  # too little to tell a bias from
    small: Any = sitk.GetImageFromArray(np.where(used, values / np.median(values[used]), 1).T)
    with _one_itk_thread():
        n4 = sitk.N4BiasFieldCorrectionImageFilter()
        n4.SetMaximumNumberOfIterations(steps)
        n4.SetConvergenceThreshold(0)
        n4.Execute(small, sitk.GetImageFromArray(used.T.astype(np.uint8)))
        log = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(small)).T
    # Away from the brain the spline has no data, and may swing far.
    log = np.clip(log, log[used].min(), log[used].max()) - np.median(log[used])
    return _stretched(np.exp(log), box, strides, image.grid)


@contextmanager
def _one_itk_thread() -> Iterator[None]:
    """N4's inner filters heed only the global setting, and their sums depend on it."""
    import SimpleITK as sitk

    with _itk_setting:
        before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
        try:
            yield
        finally:
            sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)


def _stretched(samples: np.ndarray, box: Box, strides: np.ndarray, grid: Grid) -> np.ndarray:
    """Linear between the samples, and constant past the outermost."""
    values = samples.T
    for axis in range(3):
        along, last = 2 - axis, samples.shape[axis] - 1
        places = np.clip((np.arange(grid.shape[axis]) - box[axis].start) / strides[axis], 0, last)
        low = places.astype(int)
        share = (places - low).astype(np.float32).reshape(-1, *[1] * axis)
        above = values.take(np.minimum(low + 1, last), along) * share
        values = values.take(low, along) * (1 - share)
        values += above
    return values.T
