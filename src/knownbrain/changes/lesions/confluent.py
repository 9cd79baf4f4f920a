"""The confluent lesions of old age: caps at the ventricles' horns, and a lining between them."""

import numpy as np

from knownbrain.anatomy.lesions.places import Place
from knownbrain.anatomy.lesions.state import Lesion
from knownbrain.changes.lesions.intensities import confluent_intensities
from knownbrain.changes.lesions.white_matter import WhiteMatter, lowest_first, ripples
from knownbrain.core.errors import InputError
from knownbrain.core.spelling import spelled

_REACH_MM = 30
_ROUGHNESS, _ROUGHNESS_MM = (0.25, 0.15), (22, 8)
_MIDLINE_MM = 11  # the corpus callosum is spared


def confluent_lesion(
    white: WhiteMatter, taken: np.ndarray, ml: float, largest: float, rng: np.random.Generator
) -> Lesion:
    """All of it is one lesion, with room to become `largest` times its size outside `taken`."""
    if white.walls is None:
        raise InputError(
            f"No lateral ventricles were found for {spelled('--confluent-lesions')}. Give labels "
            f"that have them as {spelled('--seg')}."
        )
    size = round(1000 * ml / white.subvoxel_mm3)
    count, seed = int(np.ceil(size * largest)), rng.integers(2**31)
    places = white.order.apply(white.places.data)
    voxels = np.argwhere((places > Place.INFRATENTORIAL.value) & ~taken)
    # Only the voxels that may be needed are divided.
    far = _distances(white, white.grid.to_world(voxels), seed)
    needed = min(int(1.5 * count / white.per_voxel) + 100, np.isfinite(far).sum())
    points = white.subvoxels(voxels[lowest_first(far)[:needed]])
    if len(points) < count:
        raise InputError(
            f"The confluent lesions would reach {ml * largest:.3g} mL, and the white matter around "
            f"the ventricles has {len(points) * white.subvoxel_mm3 / 1000:.3g}. Give a lower "
            f"{spelled('--confluent-lesions')} or {spelled('--lesion-growth')}."
        )
    points = points[lowest_first(_distances(white, points, seed))[:count]]
    return Lesion(points=points.astype(np.float32), size=size, **confluent_intensities(points, rng))


def _distances(white: WhiteMatter, points: np.ndarray, seed: np.integer) -> np.ndarray:
    """From the ventricles, shortened where lesions reach farther."""
    assert white.walls
    rng, walls = np.random.default_rng(seed), white.walls.data
    far = white.walls.query(points, distance_upper_bound=_REACH_MM)[0]
    low, high = np.percentile(walls, [1, 99], axis=0)
    across, along, up = ((points - (low + high) / 2) / np.maximum((high - low) / 2, 1)).T
    reach = 0.35 + np.minimum(along**2, 1) + 0.45 * np.clip(up, -0.6, 1)
    reach *= 1 - np.exp(-((across * (high - low)[0] / 2 / _MIDLINE_MM) ** 4))
    for size, wavelength in zip(_ROUGHNESS, _ROUGHNESS_MM, strict=True):
        reach *= np.exp(size * ripples(points, wavelength, rng))
    return far / np.maximum(reach, 0.1)
