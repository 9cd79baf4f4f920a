"""What the `exact` scheme adds to the paper's 6-point scheme. See docs/model.md."""

from dataclasses import replace

import numpy as np

from knownbrain.atrophy.medium import Medium, folding_error
from knownbrain.atrophy.staggered import high, low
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
        high(beside, axis)[...] |= low(tissue, axis)
        low(beside, axis)[...] |= high(tissue, axis)
        high(low(gap, axis), axis)[...] |= low(low(tissue, axis), axis) & high(
            high(tissue, axis), axis
        )
    shares = np.array([1, _BESIDE_TISSUE, _IN_A_GAP], np.float32)
    k = medium.k * shares[beside.view(np.uint8) + gap]
    rate, changing = np.zeros_like(medium.rate), medium.rate != 0
    rate[changing] = 3 - 3 * np.cbrt(1 - medium.rate[changing].astype(float))
    return replace(medium, rate=rate, k=k)


def faces_touched(shape: tuple[int, ...]) -> np.ndarray:
    """For each voxel, how many of the image's faces it lies on."""
    count = np.zeros(shape, np.uint8)
    for axis in range(3):
        np.moveaxis(count, axis, 0)[[0, -1]] += 1
    return count


def correct(u: np.ndarray, medium: Medium, lattice: Lattice) -> None:
    """Change `u` (in voxels) a little, so that J = 1 - a in tissue and nothing folds."""
    faces = faces_touched(medium.grid.shape)
    movable = np.stack([~medium.held(axis) & (faces == 0) for axis in range(3)])
    # The faces of the image stay put. Their Jacobian is one-sided, so it sees twice the change
    # that a central difference does; and on its edges nothing can change at all.
    target = 1 - medium.rate
    target[faces == 1] = 1 - medium.rate[faces == 1] / 2
    target *= medium.inside & ~medium.free & (faces < 2)
    matcher = JacobianMatcher(lattice, medium.grid.spacing, target, movable)
    u *= movable
    worst_seen = -np.inf
    for attempt in range(_UNFOLDING_ROUNDS):
        packed = lattice.pack_each(u)
        if not matcher.match(packed, tolerance=_MATCH_TOLERANCE).worst <= 2 * _MATCH_TOLERANCE:
            break
        least = open_flat_corners(lattice.unpack(packed, u), movable)
        if least >= FLAT:
            return
        if attempt % 5 == 0:
            if least <= worst_seen:
                break
            worst_seen = least
    raise folding_error(medium.rate * ~medium.free)
