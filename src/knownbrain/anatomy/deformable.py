"""Deformable registration by SimpleITK's demons."""

import numpy as np

from knownbrain.anatomy.pairs import Target, covered, match_gain, whole_map
from knownbrain.core.threads import thread_count
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.warp import warp


def deform(target: Target, moving: Image, matrix: np.ndarray) -> Field:
    """The field on the target's grid that is left to apply before `matrix`."""
    import SimpleITK as sitk

    grid, fixed = target.image.grid, target.image.data
    pull = whole_map(matrix, None, grid)
    usable = target.mask & covered(moving, pull)
    pulled = match_gain(warp(moving, pull).data, fixed, usable, grid, 15)
    images = [sitk.GetImageFromArray(x.T) for x in (fixed, np.where(usable, pulled, fixed))]
    for image in images:
        image.SetSpacing(grid.spacing.tolist())
    demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetNumberOfThreads(thread_count())
    demons.SetNumberOfIterations(20)
    demons.SetStandardDeviations(1.5)
    step = sitk.GetArrayFromImage(demons.Execute(*images)).transpose(2, 1, 0, 3)
    return Field(step @ grid.directions.T, grid)
