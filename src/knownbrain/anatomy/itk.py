"""Volumes as SimpleITK holds them in memory: axes reversed, and the world in LPS."""

from typing import Any

import numpy as np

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
