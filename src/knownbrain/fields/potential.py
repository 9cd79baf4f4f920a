"""The least movement with a given divergence, which is the gradient of a potential."""

from functools import partial

import numpy as np

from knownbrain.fields.numerics.krylov import BiCGStab, Convergence
from knownbrain.fields.numerics.lattice import Lattice, zeros
from knownbrain.fields.numerics.multigrid import Multigrid, apply_operator

#: Free voxels make up for a change of volume within about this distance.
_REACH_MM = 4.0
_MAX_STEPS = 100


class PotentialFlow:
    """Minimises the sum of |u|^2, and of (reach * div u)^2 / `give` over the free voxels.

    Only `inside` moves. `give` is 0 where the divergence is prescribed. With `open_walls`, volume
    may pass through the faces of the image.
    """

    def __init__(
        self,
        lattice: Lattice,
        spacing: np.ndarray,
        inside: np.ndarray,
        give: np.ndarray,
        *,
        open_walls: bool,
    ) -> None:
        self._lattice, self._inside = lattice, inside
        self._weights = ((spacing.min() / spacing) ** 2).astype(np.float32)
        self._open = [_open_faces(inside, axis, open_walls) for axis in range(3)]
        diagonal = give * np.float32((spacing.min() / _REACH_MM) ** 2)
        for axis, faces in enumerate(self._open):
            diagonal += self._weights[axis] * _sum_of_sides(faces.view(np.uint8), axis)
        diagonals = lattice.pack_each([diagonal * inside])
        self._apply = partial(lattice.run, apply_operator, self._weights, diagonals[0])
        self._precondition = partial(Multigrid(lattice, self._weights, diagonals).cycle, 0)
        self._krylov = BiCGStab((lattice.size,))

    def solve(self, divergence: np.ndarray, tolerance: float) -> tuple[np.ndarray, Convergence]:
        """The displacement of the voxel centres, (3, X, Y, Z) in voxels."""
        packed = zeros(self._lattice.size)
        done = self._krylov.solve(
            self._apply,
            self._precondition,
            self._lattice.pack(divergence * self._inside),
            packed,
            tolerance=tolerance,
            max_steps=_MAX_STEPS,
        )
        potential = self._lattice.unpack(packed)
        u = np.empty((3, *potential.shape), np.float32)
        for axis, faces in enumerate(self._open):
            flux = np.diff(_padded(potential, axis, 0), axis=axis)
            flux *= faces
            np.multiply(_sum_of_sides(flux, axis), -self._weights[axis] / 2, out=u[axis])
        return u, done


def _padded(values: np.ndarray, axis: int, beyond: float) -> np.ndarray:
    return np.pad(values, [(int(n == axis),) * 2 for n in range(3)], constant_values=beyond)


def _sum_of_sides(values: np.ndarray, axis: int) -> np.ndarray:
    before = (slice(None),) * axis
    return values[(*before, slice(-1))] + values[(*before, slice(1, None))]


def _open_faces(inside: np.ndarray, axis: int, open_walls: bool) -> np.ndarray:
    return _sum_of_sides(_padded(inside, axis, open_walls).view(np.uint8), axis) == 2
