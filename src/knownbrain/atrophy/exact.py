"""What the `exact` scheme adds to the paper's 6-point scheme. See docs/model.md."""

from dataclasses import replace

import numpy as np

from knownbrain.atrophy.medium import Medium, folding_error
from knownbrain.atrophy.staggered import shifted
from knownbrain.fields.matching import JacobianMatcher
from knownbrain.fields.numerics.lattice import Lattice
from knownbrain.fields.unfolding import FLAT, open_flat_corners

# A fifth of the error that a result may have.
_MATCH_TOLERANCE = 2e-4
_UNFOLDING_ROUNDS = 40
# The share of k left to CSF that touches tissue, and to a gap of one voxel between two banks.
_BESIDE_TISSUE, _IN_A_GAP = 0.4, 0.05


def first_guess(medium: Medium) -> Medium:
    """The linear problem whose answer needs the least correction.

    Its divergence is that of an even shrinkage to 1 - a. And its CSF changes little right beside
    tissue: central differences would smear that change into the tissue, and taking it out again
    leaves a checkerboard.
    """
    tissue = medium.inside & ~medium.free
    beside, gap = np.zeros_like(tissue), np.zeros_like(tissue)
    for axis in range(3):
        below, above = shifted(tissue, axis, -1), shifted(tissue, axis, 1)
        beside |= below | above
        gap |= below & above
    shares = np.array([1, _BESIDE_TISSUE, _IN_A_GAP], np.float32)
    k = medium.k * shares[beside.view(np.uint8) + gap]
    return replace(medium, rate=3 - 3 * np.cbrt(1 - medium.rate), k=k)


def faces_touched(shape: tuple[int, ...]) -> np.ndarray:
    """For each voxel, how many of the image's faces it lies on."""
    count = np.zeros(shape, np.uint8)
    for axis in range(3):
        np.moveaxis(count, axis, 0)[[0, -1]] += 1
    return count


def corrected(u: np.ndarray, medium: Medium, lattice: Lattice) -> np.ndarray:
    """The displacement near `u` (in voxels) whose Jacobian is 1 - a in all tissue, with no fold."""
    faces = faces_touched(medium.grid.shape)
    movable = np.stack([~medium.held(axis) & (faces == 0) for axis in range(3)])
    # The faces of the image stay put. Their Jacobian is one-sided, so it sees twice the change
    # that a central difference does; and on its edges nothing can change at all.
    loss = np.where(faces == 0, medium.rate, medium.rate / 2)
    target = (medium.inside & ~medium.free & (faces < 2)) * (1 - loss)
    matcher = JacobianMatcher(lattice, medium.grid.spacing, target, movable)
    u = u * movable
    worst_seen = -np.inf
    for attempt in range(_UNFOLDING_ROUNDS):
        packed = lattice.pack_each(u)
        if not matcher.match(packed, tolerance=_MATCH_TOLERANCE).worst <= 2 * _MATCH_TOLERANCE:
            break
        matched = lattice.unpack(packed)
        u = matched.copy()
        least = open_flat_corners(u, movable)
        if least >= FLAT / 2:
            return matched
        if attempt % 5 == 0:
            if least <= worst_seen:
                break
            worst_seen = least
    raise folding_error(medium.rate * ~medium.free)
