"""Sums over blocks of a few millimetres, for quantities that vary slowly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knownbrain.core.grid import Grid
from knownbrain.fields.smoothing import interpolate
from knownbrain.runtime.jit import kernel

_AT_ONCE = 64  # columns, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Blocks:
    """They are centred on the grid, so that its voxel order does not matter.

    Arrays of blocks have the last axis first, as voxels lie in memory.
    """

    grid: Grid
    size_mm: float

    @cached_property
    def _steps(self) -> np.ndarray:
        return np.maximum(1, self.size_mm / self.grid.spacing + 0.25).astype(int)[::-1]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Of the voxels along each axis, in blocks from the middle."""
        pairs = zip(self.grid.shape[::-1], self._steps, strict=True)
        return [(np.arange(size) - (size - 1) / 2) / step for size, step in pairs]

    @cached_property
    def along(self) -> list[np.ndarray]:
        """The block of each voxel along each axis."""
        nearest = (np.sign(place) * np.floor(np.abs(place) + 0.5) for place in self._places)
        return [(blocks - blocks[0]).astype(int) for blocks in nearest]

    @property
    def shape(self) -> tuple[int, ...]:
        """Their number along each axis."""
        return tuple(int(blocks[-1]) + 1 for blocks in self.along)

    def of(self, voxels: np.ndarray) -> np.ndarray:
        """The block of each voxel. Both are counted in the order in which they lie in memory."""
        z, y, x = map(np.take, self.along, np.unravel_index(voxels, self.grid.shape[::-1]))
        return np.asarray((z * self.shape[1] + y) * self.shape[2] + x)

    def sums(self, blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum in each block, of values whose blocks `of` has given."""
        return np.bincount(blocks, values, np.prod(self.shape)).reshape(self.shape).astype(float)

    def smoothed(self, values: np.ndarray, sigma_mm: float) -> np.ndarray:
        """Under a Gaussian, which is its own transpose. Nothing lies beyond the grid."""
        sigma = sigma_mm / self.grid.spacing[::-1] / self._steps
        out = np.asarray(values, float)
        for width in sigma:  # each turn brings the next axis to the front
            reach = int(4 * width + 0.5)
            taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
            turned = np.empty((*out.shape[1:], len(out)))
            rows = np.ascontiguousarray(out).reshape(len(out), -1)
            _smooth_and_turn(rows, taps / taps.sum(), turned.reshape(-1, len(out)))
            out = turned
        return out.astype(values.dtype, copy=False)

    def to_voxels(self, values: np.ndarray) -> np.ndarray:
        """Interpolated linearly, as (X, Y, Z)."""
        out = values.astype(np.float32)
        for axis in (2, 1, 0):
            out = interpolate(out, axis, self._places[axis] + (self.shape[axis] - 1) / 2)
        return out.T


@kernel
def _smooth_and_turn(rows: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Down the columns, many at once, which for a wide Gaussian is several times SciPy's speed."""
    count, width = rows.shape
    reach, sums = len(taps) // 2, np.empty(_AT_ONCE)
    for first in range(0, width, _AT_ONCE):
        size = min(_AT_ONCE, width - first)
        for i in range(count):
            sums[:] = 0
            for j in range(max(i - reach, 0), min(i + reach + 1, count)):
                tap, row = taps[j - i + reach], rows[j, first : first + size]
                for k in range(size):
                    sums[k] += tap * row[k]
            for k in range(size):
                out[first + k, i] = sums[k]
