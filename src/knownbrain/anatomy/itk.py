"""Volumes as SimpleITK holds them in memory: axes reversed, and the world in LPS."""

from typing import Any

import numpy as np

from knownbrain.core.threads import thread_count
from knownbrain.core.volumes import Image, Labels

# Its own inverse, so it also takes LPS to RAS.
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_FLIP = RAS_TO_LPS.diagonal()[:3]


def to_itk(volume: Image | Labels) -> Any:
    """A SimpleITK image with the same voxels at the same places in the world."""
    import SimpleITK as sitk

    image = sitk.GetImageFromArray(volume.data.T, isVector=False)
    image.SetSpacing(volume.grid.spacing.tolist())
    image.SetOrigin((_FLIP * volume.grid.affine[:3, 3]).tolist())
    image.SetDirection((_FLIP[:, None] * volume.grid.directions).ravel().tolist())
    return image


def demons(fixed: Image, moving: Image, steps: int, smoothing_voxels: float) -> np.ndarray:
    """Symmetric demons on one grid. The vectors are in mm along its voxel axes."""
    import SimpleITK as sitk

    images = [sitk.GetImageFromArray(image.data.T) for image in (fixed, moving)]
    for image in images:
        image.SetSpacing(fixed.grid.spacing.tolist())
    method = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    method.SetNumberOfThreads(thread_count())
    method.SetNumberOfIterations(steps)
    method.SetMaximumRMSError(0)
    method.SetStandardDeviations(smoothing_voxels)
    return sitk.GetArrayFromImage(method.Execute(*images)).transpose(2, 1, 0, 3)
