"""Where a scan takes its intensities from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.algebra import compose
from knownbrain.fields.motion import ScannerTransform


@dataclass(frozen=True, eq=False)
class IntensitySource:
    """A scan, in which the baseline point x lies at matrix @ (x + field(x))."""

    image: Image
    matrix: np.ndarray | None = None
    deformation: Field | None = None
    record: dict[str, Any] = field(default_factory=dict)

    @property
    def aligned(self) -> "IntensitySource":
        """The same with the matrix in its header, which saves a pass over each field."""
        if self.matrix is None:
            return self
        grid = Grid(self.image.grid.shape, np.linalg.inv(self.matrix) @ self.image.grid.affine)
        return IntensitySource(Image(self.image.data, grid), None, self.deformation, self.record)

    def after(self, pull: Field) -> Field:
        pull = pull if self.deformation is None else compose(pull, self.deformation)
        return pull if self.matrix is None else ScannerTransform(self.matrix).after(pull)

    def pull_onto(self, grid: Grid) -> Field:
        """The field that aligns this scan with a grid of the baseline's space."""
        return self.after(Field(np.zeros((*grid.shape, 3), np.float32, order="F"), grid))

    def indices_of(self, grid: Grid, voxels: np.ndarray) -> np.ndarray:
        """Where the voxels (N, 3) of such a grid lie in this scan, in its own indices."""
        points = grid.to_world(voxels) + self.pull_onto(grid).data[*voxels.T]
        return self.image.grid.to_indices(points)
