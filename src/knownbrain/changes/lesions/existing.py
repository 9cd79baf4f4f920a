"""The lesions of a mask, which grow into the white matter around them or shrink from it."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from knownbrain.anatomy.lesions.state import Lesion
from knownbrain.changes.lesions.white_matter import WhiteMatter, lowest_first, ripples
from knownbrain.core.grid import bounding_box

_ROUGHNESS, _ROUGHNESS_MM = 0.25, 9


def existing_lesions(
    white: WhiteMatter, mask: np.ndarray, largest: float, rng: np.random.Generator
) -> list[Lesion]:
    """One for each piece of the mask, from the largest down, with the room that it finds.

    `largest` is the factor by which they will have grown. Under 1, they shrink.
    """
    if (box := bounding_box(mask)) is None:
        return []
    pieces = ndimage.label(mask[box], np.ones((3, 3, 3)))[0]
    inner = np.argwhere(pieces)
    owners = pieces[*inner.T] - 1
    inner += [span.start for span in box]
    counts = np.bincount(owners)
    points, owner = white.subvoxels(inner), np.repeat(owners, white.per_voxel)
    far = np.full(len(points), -1.0)
    if largest != 1:
        # As far as the thickest lesion can get, were it a ball with white matter on one side.
        radius = (counts.max() * white.grid.voxel_volume) ** (1 / 3)
        reach = radius * (max(largest, 1) ** (1 / 3) - 1) + 2 * white.grid.spacing.max()
        tree, normal = KDTree(white.grid.to_world(inner)), np.argwhere(white.mask & ~mask)
        distance, nearest = tree.query(white.grid.to_world(normal), distance_upper_bound=reach)
        near = np.isfinite(distance)
        normal, distance, theirs = normal[near], distance[near], owners[nearest[near]]
        if largest > 1:
            kept = _first_of_each(theirs, distance, 2 * counts * (largest - 1), white)
            more = white.subvoxels(normal[kept])
            points, far = np.r_[points, more], np.r_[far, tree.query(more)[0]]
            owner = np.r_[owner, np.repeat(theirs[kept], white.per_voxel)]
        elif len(normal):
            far = -KDTree(white.grid.to_world(normal)).query(points)[0]
        far *= np.exp(_ROUGHNESS * ripples(points, _ROUGHNESS_MM, rng))
    order = lowest_first(far)
    order = order[np.argsort(owner[order], kind="stable")]
    parts = np.split(points[order].astype(np.float32), np.cumsum(np.bincount(owner)))
    sizes = (counts * white.per_voxel).tolist()
    return [
        Lesion(
            points=parts[n][: int(np.ceil(sizes[n] * max(largest, 1)))],
            size=sizes[n],
            shown=sizes[n],
        )
        for n in np.argsort(-counts, kind="stable")
    ]


def _first_of_each(
    owners: np.ndarray, distances: np.ndarray, counts: np.ndarray, white: WhiteMatter
) -> np.ndarray:
    """Which voxels are among their lesion's nearest, or within a voxel of the last of those."""
    order = np.lexsort((distances, owners))
    starts = np.searchsorted(owners[order], np.arange(len(counts) + 1))
    last = np.minimum(starts[:-1] + counts.astype(int), starts[1:] - 1)
    return distances <= distances[order][last[owners]] + white.grid.spacing.max()
