"""Opening the few cells of a field that are folded or nearly flat."""

from typing import Any

import numpy as np

from knownbrain.core.jit import inline, kernel
from knownbrain.fields.points import determinant

FLAT = 0.02  # a corner Jacobian under this is opened
_OPEN = 0.12  # to this
_SWEEPS = 30


def open_flat_corners(u: np.ndarray, movable: np.ndarray) -> float:
    """Move the four voxels of each flat corner as little as will open it, in place.

    `u` is (3, X, Y, Z) in voxels. Returns the least corner Jacobian found before any change, or
    `FLAT` if none was flat.
    """
    suspects = np.zeros(u.shape[1:], bool)
    suspects[1:-1, 1:-1, 1:-1] = True
    least = _sweep(u, movable, suspects, False)
    for _ in range(_SWEEPS):
        if least >= FLAT or _sweep(u, movable, suspects, True) >= FLAT:
            break
    return least


@inline
def _edge(u: np.ndarray, at: Any, to: Any, axis: int) -> tuple[float, float, float]:
    sign = to[axis] - at[axis]
    return (
        (axis == 0) + sign * (u[0, to[0], to[1], to[2]] - u[0, at[0], at[1], at[2]]),
        (axis == 1) + sign * (u[1, to[0], to[1], to[2]] - u[1, at[0], at[1], at[2]]),
        (axis == 2) + sign * (u[2, to[0], to[1], to[2]] - u[2, at[0], at[1], at[2]]),
    )


@inline
def _is_gentle(u: np.ndarray, i: int, j: int, k: int) -> bool:
    """Whether Gershgorin's bound alone keeps every corner of a voxel above 0.3^3."""
    for c in range(3):
        own = u[c, i, j, k]
        strain = (
            max(abs(u[c, i + 1, j, k] - own), abs(u[c, i - 1, j, k] - own))
            + max(abs(u[c, i, j + 1, k] - own), abs(u[c, i, j - 1, k] - own))
            + max(abs(u[c, i, j, k + 1] - own), abs(u[c, i, j, k - 1] - own))
        )
        if not strain < 0.7:
            return False
    return True


@kernel
def _sweep(u: np.ndarray, movable: np.ndarray, suspects: np.ndarray, move: bool) -> float:
    """Visit the suspects, and leave as suspects the voxels near a flat corner."""
    least = FLAT
    slope = np.empty((4, 3))
    for i in range(1, u.shape[1] - 1):
        for j in range(1, u.shape[2] - 1):
            for k in range(1, u.shape[3] - 1):
                if not suspects[i, j, k]:
                    continue
                suspects[i, j, k] = False
                if _is_gentle(u, i, j, k):
                    continue
                for corner in range(8):
                    signs = (corner % 2 * 2 - 1, corner // 2 % 2 * 2 - 1, corner // 4 * 2 - 1)
                    at = (i, j, k)
                    voxels = ((i + signs[0], j, k), (i, j + signs[1], k), (i, j, k + signs[2]), at)
                    edges = (
                        _edge(u, at, voxels[0], 0),
                        _edge(u, at, voxels[1], 1),
                        _edge(u, at, voxels[2], 2),
                    )
                    volume = determinant(edges[0], edges[1], edges[2])
                    least = min(least, volume)
                    if volume < _OPEN / 2:
                        suspects[i, j, k] = True
                        if move:
                            _open(u, movable, suspects, voxels, edges, signs, volume, slope)
    return least


@inline
def _open(
    u: np.ndarray,
    movable: np.ndarray,
    suspects: np.ndarray,
    voxels: Any,
    edges: Any,
    signs: Any,
    volume: float,
    slope: np.ndarray,
) -> None:
    squared = 1e-6
    for c in range(3):
        slope[3, c] = 0
        for n in range(3):
            a, b = edges[(n + 1) % 3], edges[(n + 2) % 3]
            cofactor = a[(c + 1) % 3] * b[(c + 2) % 3] - a[(c + 2) % 3] * b[(c + 1) % 3]
            slope[n, c] = signs[n] * cofactor
            slope[3, c] -= slope[n, c]
        for n in range(4):
            i, j, k = voxels[n]
            slope[n, c] *= movable[c, i, j, k]
            squared += slope[n, c] ** 2
    length = min((_OPEN - volume) / squared, 0.25 / np.sqrt(squared))
    for n in range(4):
        i, j, k = voxels[n]
        for c in range(3):
            u[c, i, j, k] += length * slope[n, c]
        for step in (-1, 0, 1):
            suspects[min(max(i + step, 0), u.shape[1] - 1), j, k] = True
            suspects[i, min(max(j + step, 0), u.shape[2] - 1), k] = True
            suspects[i, j, min(max(k + step, 0), u.shape[3] - 1)] = True
