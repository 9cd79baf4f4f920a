"""How well two scans agree after a registration, and whether they show the same brain."""

from dataclasses import dataclass

import numpy as np

from knownbrain.anatomy.blocks import match_blocks
from knownbrain.anatomy.pairs import (
    Target,
    blur,
    covered,
    in_ras_order,
    local_mean,
    require_structure,
)
from knownbrain.anatomy.registration import Registration
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Reorientation
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.warp import warp

LEAST_OVERLAP, SURE_OVERLAP = 0.9, 0.99
LEAST_CORRELATION, SURE_CORRELATION = 0.6, 0.7
_DETAIL_MM = 6


@dataclass(frozen=True)
class Agreement:
    """What is left between two scans after a registration, inside the mask."""

    correlation: float  # of the detail, so that bias fields hardly count; 1 at best
    residual_mm: float  # the rms local misalignment
    volume_change: float  # of the moving brain, as a fraction; negative if it looks smaller
    overlap: float  # the share of the mask inside the moving scan's field of view


def agreement(
    fixed: Image, moving: Image, registration: Registration, mask: np.ndarray | None = None
) -> Agreement:
    """Measure a registration, ours or another tool's, from the two scans alone."""
    require_structure(moving.data, "moving scan")
    target, moving = Target.of(fixed, mask), in_ras_order(moving)
    grid = target.image.grid
    if registration.field is None:
        pull = registration.as_field(grid)
    else:
        whole = registration.as_field(fixed.grid)
        pull = Field(Reorientation.to_ras(fixed.grid).apply(whole.data)[target.box], grid)
    usable = target.mask & covered(moving, pull)
    overlap = float(usable.sum() / target.mask.sum())
    if not usable.any():
        return Agreement(0.0, 6.0, 0.0, overlap)
    scans = [blur(x, grid, 1) for x in (target.image.data, warp(moving, pull).data)]
    a, b = ((x - local_mean(x, usable, grid, _DETAIL_MM))[usable].astype(float) for x in scans)
    correlation = (a * b).sum() / max(np.sqrt((a * a).sum() * (b * b).sum()), 1e-300)
    places, shifts = match_blocks(scans[0], scans[1], usable, grid)
    if len(places) < 4:
        return Agreement(float(correlation), 6.0, 0.0, overlap)
    design = np.c_[places - places.mean(axis=0), np.ones(len(places))]
    strain = np.linalg.lstsq(design, shifts)[0][:3]
    residual = np.sqrt(np.square(shifts).sum(axis=1).mean())
    change = np.linalg.det(np.eye(3) + strain) - 1
    return Agreement(float(correlation), float(residual), float(change), overlap)


def require_same_brain(before_deforming: Agreement) -> None:
    """Judge the agreement after a rigid registration. Wrap the call in `blame` to name the file."""
    found = before_deforming
    if found.overlap < LEAST_OVERLAP:
        raise InputError(f"It covers only {found.overlap:.0%} of the brain. Give a whole scan.")
    if not found.correlation >= LEAST_CORRELATION:
        raise InputError("It does not match the baseline. Give a scan of the same person.")
    if found.correlation < SURE_CORRELATION:
        notify("The scan matches the baseline poorly.", routine=False)
