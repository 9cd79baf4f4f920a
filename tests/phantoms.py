"""Small volumes with known answers, and the many ways in which one can be stored."""

from itertools import permutations, product

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

import knownbrain as kb

VOXEL_ORDERS = [
    np.array(list(zip(axes, signs, strict=True)))
    for axes in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
RATES = {"cortex": "4%", "wm": "2%", "hippocampus": "10%"}


def centred_grid(shape, spacing=(1, 1, 1), angles=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return kb.Grid(shape, affine)


def stored_as(grid, order):
    """The same voxels in another order."""
    image = nib.Nifti1Image(np.zeros(grid.shape, np.uint8), grid.affine).as_reoriented(order)
    return kb.Grid(image.shape, image.affine)


PLAIN = centred_grid((36, 40, 34))
OBLIQUE = centred_grid((44, 38, 28), (0.9, 1.1, 1.4), (20, -15, 10))
GRIDS = {
    "RAS": PLAIN,
    "LPS": stored_as(PLAIN, np.array([[0, -1], [1, -1], [2, 1]])),
    "LIA": stored_as(PLAIN, np.array([[0, -1], [2, 1], [1, -1]])),
    "oblique": OBLIQUE,
    "oblique left-handed": stored_as(OBLIQUE, np.array([[1, 1], [0, 1], [2, 1]])),
}


def points(grid):
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def distance(grid, centre=(0, 0, 0), axes=(1, 1, 1)):
    return np.linalg.norm((points(grid) - centre) / axes, axis=-1)


def head(grid=PLAIN):
    """A scan and FreeSurfer ids with no symmetry, and like an aseg with no outer CSF."""
    radius = distance(grid, (0.3, -0.2, 0.1), (1, 1.15, 0.9))
    right = points(grid)[..., 0] > 0.1
    ids = np.select([radius < 8.7, radius < 12.2], [2 + 39 * right, 3 + 39 * right])
    ids[distance(grid, (-3.1, 2.2, 1.1)) < 2.6] = 4
    ids[distance(grid, (-4.2, -4.1, -2.3)) < 2.7] = 17
    ids[distance(grid, (4.3, -3.2, -2.1)) < 2.4] = 53
    ids[distance(grid, (3.2, 3.1, 2.2)) < 2.2] = 49
    texture = 8 * np.sin(points(grid) @ [0.5, 0.3, -0.4])
    return kb.Image(np.round(30 + 80 / (1 + np.exp(radius - 12)) + texture), grid), kb.Labels(
        ids, grid
    )


def ball(grid=PLAIN, tissue=9.0, skull=14.0):
    """A scan and tissue labels: a ball of grey matter in a shell of CSF."""
    radius = distance(grid)
    labels = np.select([radius < tissue, radius < skull], [2, 1])
    return kb.Image(10 + 90 * (labels == 2), grid), kb.Labels(labels, grid)


def bump(grid, size=1.5, width=11.0):
    """A smooth field that is 0 beyond `width` mm, and has no symmetry."""
    x = points(grid)
    envelope = np.clip(1 - (distance(grid) / width) ** 2, 0, None)[..., None] ** 3
    return kb.Field(size * envelope * ([0.8, -0.5, 0.3] + 0.1 * x[..., [1, 2, 0]]), grid)


def nifti(volume):
    return nib.Nifti1Image(np.array(volume.data), volume.grid.affine)


def numpy_jacobian(field):
    """det(I + grad u) by NumPy alone."""
    by_index = np.stack(np.gradient(field.data.astype(float), axis=(0, 1, 2)), axis=-1)
    return np.linalg.det(np.eye(3) + by_index @ np.linalg.inv(field.grid.affine[:3, :3]))


def truth_of(result):
    return {row.region: row for row in result.truth}
