"""The biomechanical model of Khanal et al. (2017): from a map of losses to a displacement field."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from knownbrain.atrophy import exact
from knownbrain.atrophy.flow import Flow
from knownbrain.atrophy.medium import Medium
from knownbrain.atrophy.staggered import move_to_centres
from knownbrain.core.grid import Reorientation
from knownbrain.core.jit import kernel
from knownbrain.core.volumes import Field, Image, embed
from knownbrain.fields.numerics.krylov import Convergence

Scheme = Literal["exact", "div6", "div12"]
Diagnostic = Literal["pressure", "force", "residual"]
# The Jacobian of `exact` does not depend on this tolerance, only the path that tissue takes.
DEFAULT_TOLERANCE = {"exact": 2e-3, "div6": 1e-4, "div12": 1e-4}


@dataclass(frozen=True, eq=False)
class Solution:
    forward: Field  # where each voxel centre goes
    diagnostics: dict[str, Image | Field]
    convergence: Convergence


class Model:
    """Set up once for a medium. Each `solve` starts from the one before."""

    def __init__(
        self,
        medium: Medium,
        *,
        scheme: Scheme = "exact",
        compensate: bool = False,
        tolerance: float | None = None,
        max_iterations: int = 500,
    ) -> None:
        # One box and one voxel order, so that the way a scan is stored cannot even change rounding.
        inner, self._box = medium.cropped()
        self._grid, self._order = medium.grid, Reorientation.to_ras(inner.grid)
        inner = inner.reoriented(self._order)
        self._flow = Flow(
            exact.stiffened(inner) if scheme == "exact" else inner,
            wide=scheme == "div12",
            compensate=compensate,
            tolerance=tolerance or DEFAULT_TOLERANCE[scheme],
            max_iterations=max_iterations,
        )
        self._correction = None
        if scheme == "exact":
            self._correction = exact.Correction(self._flow.medium, self._flow.lattice)

    def solve(self, loss: np.ndarray, diagnostics: Collection[Diagnostic] = ()) -> Solution:
        """`loss` is the share of its volume that each voxel of the medium's grid loses."""
        flow, grid = self._flow, self._order.grid
        loss = np.ascontiguousarray(self._order.apply(loss[self._box]))
        flow.compartments.check(loss)
        convergence = flow.solve(exact.linear_rate(loss) if self._correction else loss)
        u = move_to_centres(flow.faces())
        if self._correction:
            self._correction.apply(u, loss)
        extras: dict[str, Image | Field] = {}
        if "pressure" in diagnostics:
            extras["pressure"] = self._image(flow.pressure())
        if "force" in diagnostics:
            extras["force"] = self._field(move_to_centres(flow.force()), grid.directions)
        if "residual" in diagnostics:
            extras["residual"] = self._image(np.linalg.norm(flow.residuals(), axis=0))
        return Solution(self._field(u, grid.affine[:3, :3]), extras, convergence)

    def _image(self, values: np.ndarray) -> Image:
        return Image(embed(self._order.undo(values), self._box, self._grid), self._grid)

    def _field(self, components: np.ndarray, axes: np.ndarray) -> Field:
        out = np.zeros((*self._grid.shape, 3), np.float32, order="F")
        _to_world(components, np.array(axes), self._order.apply(out[self._box]))
        return Field(out, self._grid)


@kernel
def _to_world(components: np.ndarray, axes: np.ndarray, out: np.ndarray) -> None:
    """One pass for the rotation and the change of voxel order, with no temporary arrays."""
    for j in range(out.shape[1]):
        for k in range(out.shape[2]):
            for i in range(out.shape[0]):
                a, b, c = components[0, i, j, k], components[1, i, j, k], components[2, i, j, k]
                for n in range(3):
                    out[i, j, k, n] = axes[n, 0] * a + axes[n, 1] * b + axes[n, 2] * c
