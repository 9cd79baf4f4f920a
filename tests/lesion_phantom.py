"""A head with room for lesions: a cortex around white matter, which holds two ventricles."""

from functools import cache

import numpy as np
from phantoms import centred_grid, distance
from scipy import ndimage
from tissue_phantom import T1

import knownbrain as kb

GRID = centred_grid((58, 66, 52))
AXES = (1, 1.15, 0.88)
#: The centre and radius of the lesions that a head with `own` already has.
OWN = (((11, 5, 6), 4.0), ((-9, -7, -9), 2.5))


def _within(radius, grid, centre=(0, 0, 0), axes=(1, 1, 1)):
    return np.clip(0.5 + (radius - distance(grid, centre, axes)) / grid.spacing.min(), 0, 1)


def _ventricles(grid):
    """Unlike each other, so that a registration has one answer."""
    return _within(3.5, grid, (-9, 2, 5), (1, 3, 1)) + _within(3, grid, (8, -3, -7), (1, 3, 1))


def own_lesions(grid=GRID):
    return sum(_within(radius, grid, centre) for centre, radius in OWN)


def scan(levels=T1, grid=GRID, lesion=None):
    """With `lesion`, the head has lesions of that intensity."""
    fluid = _ventricles(grid)
    tissue, white = (_within(radius, grid, axes=AXES) - fluid for radius in (24, 21))
    values = np.tensordot(levels, [1 - tissue, tissue - white, white], 1)
    if lesion is not None:
        values += (lesion - levels[2]) * own_lesions(grid)
    return kb.Image(ndimage.gaussian_filter(values, 0.4 / grid.spacing), grid)


def labels(grid=GRID):
    """FreeSurfer's."""
    radius = distance(grid, axes=AXES)
    ids = np.select([radius < 21, radius < 24, radius < 27], [2, 3, 24], 0)
    return kb.Labels(np.where(_ventricles(grid) >= 0.5, 4, ids), grid)


def mask(grid=GRID):
    return kb.Labels(own_lesions(grid) >= 0.5, grid)


@cache
def head():
    return kb.load_anatomy(scan(), seg=labels())


def ml(volume):
    return volume.data.sum(dtype=float) * volume.grid.voxel_volume / 1000


def truth(result, scan, measure, region="lesions"):
    key = (scan, measure, region)
    return next(r.achieved for r in result.truth if (r.scan, r.measure, r.region) == key)


def each(result, scan):
    return [r for r in result.truth if r.scan == scan and r.region.startswith("lesion-")]
