"""The biomechanical model of Khanal et al. (2017): from rates to a displacement field."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from knownbrain.atrophy import exact, staggered
from knownbrain.atrophy.medium import Medium, balanced
from knownbrain.atrophy.stokes import SIX_POINT, TWELVE_POINT, StokesSystem
from knownbrain.core.errors import AccuracyError
from knownbrain.core.grid import Reorientation
from knownbrain.core.jit import kernel
from knownbrain.core.notices import progress
from knownbrain.core.volumes import embed
from knownbrain.fields.numerics.krylov import Convergence
from knownbrain.fields.numerics.lattice import Lattice, zeros

Scheme = Literal["exact", "div6", "div12"]
Diagnostic = Literal["pressure", "force", "residual"]
# The Jacobian of `exact` does not depend on this tolerance, only the path that tissue takes.
DEFAULT_TOLERANCE = {"exact": 2e-3, "div6": 1e-4, "div12": 1e-4}


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays on the medium's grid. Vectors are on the world axes."""

    displacement: np.ndarray
    diagnostics: dict[str, np.ndarray]
    convergence: Convergence


def solve(
    medium: Medium,
    *,
    scheme: Scheme = "exact",
    compensate: bool = False,
    tolerance: float | None = None,
    max_iterations: int = 500,
    diagnostics: Collection[Diagnostic] = (),
) -> Solution:
    """Where each voxel centre goes, in mm."""
    # One box and one voxel order, so that the way a scan is stored cannot even change rounding.
    inner, box = medium.cropped()
    order = Reorientation.to_ras(inner.grid)
    inner = inner.reoriented(order)
    asked = balanced(inner, compensate=False)
    linear = exact.first_guess(asked) if scheme == "exact" else asked
    linear = balanced(linear, compensate=True) if compensate else linear

    progress("Solving the Stokes system", 0.2)
    tolerance = tolerance or DEFAULT_TOLERANCE[scheme]
    u, lattice, extras, convergence = _solve_stokes(
        linear, scheme, compensate, tolerance, max_iterations, diagnostics
    )
    if scheme == "exact":
        progress("Making the Jacobian exact", 0.45)
        exact.correct(u, asked, lattice)

    def restore(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
        if values.ndim == 3:
            return embed(order.undo(values), box, medium.grid)
        out = np.zeros((*medium.grid.shape, 3), np.float32, order="F")
        _to_world(values, np.array(axes), order.apply(out[box]))
        return out

    return Solution(
        restore(u, inner.grid.affine[:3, :3]),
        {name: restore(values, inner.grid.directions) for name, values in extras.items()},
        convergence,
    )


def _solve_stokes(
    medium: Medium,
    scheme: Scheme,
    compensate: bool,
    tolerance: float,
    max_iterations: int,
    diagnostics: Collection[Diagnostic],
) -> tuple[np.ndarray, Lattice, dict[str, np.ndarray], Convergence]:
    """The displacement in voxels, (3, X, Y, Z), and what goes with it."""
    spacing = medium.grid.spacing
    system = StokesSystem(
        TWELVE_POINT if scheme == "div12" else SIX_POINT,
        spacing,
        medium.inside,
        staggered.fluidity(medium),
        medium.mu,
        medium.k,
        # The 12-point divergence leaks at the skull, so its balance is not known beforehand.
        floating=medium.free & ~medium.falx if compensate and scheme == "div12" else None,
    )
    force = staggered.force(medium)
    rhs = system.right_hand_side(force, medium.rate)
    x = zeros(*rhs.shape)
    convergence = system.solve(rhs, x, tolerance=tolerance, max_steps=max_iterations)
    if not convergence.residual <= tolerance:
        raise AccuracyError(
            f"The solver did not converge: after {convergence.steps} iterations the residual is "
            f"{convergence.residual:.2g}, above {tolerance:g}. Allow more with --max-iterations "
            "or --tolerance, or choose less extreme values of mu and k."
        )
    lattice, extras = system.lattice, {}
    if "pressure" in diagnostics:
        extras["pressure"] = lattice.unpack(x[3])
    if "force" in diagnostics:
        extras["force"] = staggered.move_to_centres(force) / float(spacing.min())
    if "residual" in diagnostics:
        extras["residual"] = lattice.unpack(np.linalg.norm(system.residual, axis=0))
    x[:3] *= (spacing.min() / spacing).astype(np.float32)[:, None]
    return staggered.move_to_centres(lattice.unpack(x[:3])), lattice, extras, convergence


@kernel
def _to_world(components: np.ndarray, axes: np.ndarray, out: np.ndarray) -> None:
    """One pass for the rotation and the change of voxel order, with no temporary arrays."""
    for j in range(out.shape[1]):
        for k in range(out.shape[2]):
            for i in range(out.shape[0]):
                a, b, c = components[0, i, j, k], components[1, i, j, k], components[2, i, j, k]
                for n in range(3):
                    out[i, j, k, n] = axes[n, 0] * a + axes[n, 1] * b + axes[n, 2] * c
