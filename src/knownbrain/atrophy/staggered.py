"""Between voxel centres and faces. Entry n along an axis is the face below voxel n."""

import numpy as np

from knownbrain.atrophy.medium import Medium
from knownbrain.core.volumes import TENSOR_ENTRY, rotate_tensors


def shifted(values: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The value of the neighbour at `step` (1 or -1) along an axis, and 0 past the edge."""
    out = np.zeros_like(values)
    source, target = np.moveaxis(values, axis, 0), np.moveaxis(out, axis, 0)
    if step == 1:
        target[:-1] = source[1:]
    else:
        target[1:] = source[:-1]
    return out


def face_mean(values: np.ndarray, axis: int) -> np.ndarray:
    return (values + shifted(values, axis, -1)) / 2


def centre_mean(faces: np.ndarray, axis: int) -> np.ndarray:
    return (faces + shifted(faces, axis, 1)) / 2


def centred(faces: np.ndarray) -> np.ndarray:
    """Three components on their faces, as vectors at the voxel centres."""
    return np.stack([centre_mean(faces[axis], axis) for axis in range(3)])


def between(mask: np.ndarray, axis: int) -> np.ndarray:
    """Faces with the mask on both sides."""
    return mask & shifted(mask, axis, -1)


def fluidity(medium: Medium) -> np.ndarray:
    """1 / mu on the faces that may move, and 0 on the others."""
    return np.stack([between(~medium.held(n), n) / face_mean(medium.mu, n) for n in range(3)])


def force(medium: Medium, rate: np.ndarray) -> np.ndarray:
    """(mu + lambda) grad a, on the faces inside the tissue, with the least voxel side as 1."""
    tissue = medium.inside & ~medium.free
    per_length = (medium.grid.spacing.min() / medium.grid.spacing).tolist()
    inner = [between(tissue, n) for n in range(3)]
    slopes = [(rate - shifted(rate, n, -1)) * inner[n] * per_length[n] for n in range(3)]
    if medium.lame.ndim == 3:
        modulus = medium.mu + medium.lame
        return np.stack([face_mean(modulus, n) * slopes[n] for n in range(3)])
    lame = rotate_tensors(medium.lame, medium.grid.directions.T)
    out = np.stack([face_mean(medium.mu, n) * slopes[n] for n in range(3)])
    for n, m in np.ndindex(3, 3):
        slope = slopes[n] if n == m else face_mean(centre_mean(slopes[m], m), n) * inner[n]
        out[n] += face_mean(lame[..., TENSOR_ENTRY[n, m]], n) * slope
    return out
