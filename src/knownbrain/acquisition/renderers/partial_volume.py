"""The renderer that conserves each tissue's amount. See docs/rendering.md.

A warp changes the volume of voxels, and so of all that they hold. Here the scan is corrected
first, so that after one warp each tissue has lost what its own labels lost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from knownbrain.acquisition.renderers.conservation import (
    add_at_edges,
    at_nearest_edges,
    edge_weights,
    mixing,
    within_range,
)
from knownbrain.acquisition.renderers.deformation import Deformation
from knownbrain.acquisition.renderers.sulci import NarrowSulci
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.tissues.unmixing import Unmixed, point_spread, unmix
from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image
from knownbrain.runtime.threads import run_jobs

_CSF, _GM, _WM = Tissue.CSF.value, Tissue.GM.value, Tissue.WM.value
# The brain has moved into a voxel once it fills this much of it. Less is the ringing of a spline.
_ARRIVED, _TRACE = 0.05, 1e-3
# Steps this fine lose nothing that matters, and leave pure tissue exactly pure.
_STEPS = np.float32(2**17)
_ROUNDING = 1e-6  # of float32, which over a whole brain would add up


@dataclass(frozen=True, eq=False)
class PartialVolumes:
    """A scan with its partial volumes, in a box around the brain."""

    values: np.ndarray
    grid: Grid
    tissues: np.ndarray
    labels: np.ndarray
    parts: Unmixed

    @classmethod
    def fit(cls, image: Image, tissues: np.ndarray, labels: np.ndarray) -> "PartialVolumes":
        """`tissues` are classes, and `labels` small numbers that tell the regions apart.

        Raises:
            InputError: The tissues' intensities cannot be estimated.
        """
        tissues, labels = np.asfortranarray(tissues), np.asfortranarray(labels)
        parts = unmix(image.data, image.grid, tissues, labels > 0)
        return cls(image.data, image.grid, tissues, labels, parts)

    @property
    def maps(self) -> list[np.ndarray]:
        """The fractions of CSF, grey and white matter."""
        return _three_maps(self.inside, *self.fractions)

    @property
    def fractions(self) -> list[np.ndarray]:
        """Those of tissue and of white matter, each of which has one edge."""
        return [self.parts.tissue, self.parts.white]

    @cached_property
    def inside(self) -> np.ndarray:
        """1 in the intracranial space."""
        return (self.tissues != Tissue.FIXED.value).astype(np.float32)

    @cached_property
    def least(self) -> float:
        """The intensity below which no voxel may go: 0, unless the scan itself does."""
        return min(float(self.values.min()), 0.0)

    @cached_property
    def sulci(self) -> NarrowSulci:
        """Those that a displacement field cannot open."""
        fluid = point_spread(self.tissues == _CSF)
        return NarrowSulci.find(self.parts.tissue, self.tissues, fluid, self.labels, self.grid)

    @cached_property
    def mixable(self) -> np.ndarray:
        """The voxels whose mixture may change."""
        fluid = (self.tissues == _CSF) & (self.values != 0)
        return np.asarray(fluid | (self.tissues == _GM) | (self.tissues == _WM))


@dataclass(frozen=True, eq=False)
class Rendering:
    """One scan. Its arrays are on the grid of the deformation's `backward` field."""

    scan: PartialVolumes
    deformation: Deformation
    first: "Rendering | None" = None  # of another contrast with the same fractions

    @cached_property
    def _thinned(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The cortex that thinning has taken, blurred, and what its own voxels can give."""
        if self.deformation.swept is None:
            return None
        swept, parts = point_spread(self.deformation.swept), self.scan.parts
        return swept, np.clip(swept, 0, np.maximum(parts.tissue - parts.white, 0))

    def _lacking(self) -> list[np.ndarray]:
        """The amounts of tissue and of white matter that a plain warp would show too little of."""
        scan, parts, shrinkage = self.scan, self.scan.parts, 1 - self.deformation.volumes
        tissue, white = parts.tissue * shrinkage, parts.white * shrinkage
        grey_loss: np.ndarray | float = 0.0
        if (loss := self.deformation.loss) is not None:
            grey_loss = nearby = _nearest(loss, scan.tissues == _GM, parts.grey_prior)
            lost = parts.white * _nearest(loss, scan.tissues == _WM, parts.white_prior)
            white -= lost
            tissue -= lost
            tissue -= (parts.tissue - parts.white) * grey_loss
            tissue += scan.sulci.opening(nearby)
        if self._thinned:  # the rest comes from the nearest edge that the scan shows
            swept, in_place = self._thinned
            tissue += in_place * self.deformation.volumes - swept * (1 - grey_loss)
        for amount in (tissue, white):
            amount *= np.abs(amount) > _ROUNDING / 3
        return [tissue, white]

    @cached_property
    def _gains(self) -> list[np.ndarray]:
        """What the fractions of tissue and of white matter gain before they are warped."""
        if self.first:
            return self.first._gains
        scan, deformation = self.scan, self.deformation
        # Each of these keeps only one core busy.
        run_jobs([lambda: deformation.volumes, lambda: deformation.forward and scan.sulci])
        gains = run_jobs(
            partial(_gain, fraction, amount, scan, deformation.volumes)
            for fraction, amount in zip(scan.fractions, self._lacking(), strict=True)
        )
        if self._thinned:
            gains[0] -= self._thinned[1]
        return gains

    @cached_property
    def _warped(self) -> list[np.ndarray]:
        """Those fractions, as the warp leaves them."""
        if self.first:
            return self.first._warped
        pairs = zip(self.scan.fractions, self._gains, strict=True)
        return [self.deformation.warped(fraction + gain) for fraction, gain in pairs]

    def maps(self) -> list[np.ndarray]:
        """The fractions of CSF, grey and white matter."""
        (tissue, white), grid = self._warped, self.deformation.backward.grid
        inside = self.deformation.posed(self.scan.inside, "linear")
        inside = np.maximum(inside, np.minimum(tissue, 1) * (tissue > _ARRIVED))
        tissue = within_range(tissue, inside, grid)
        return _three_maps(inside, tissue, within_range(white, tissue, grid))

    def corrected(self, warped: np.ndarray, smear: np.ndarray | None = None) -> np.ndarray:
        """The intensities, from what a plain warp makes of the scan.

        `smear` is a part of it that is no tissue, and whose amount the warp must not change.
        """
        scan, deformation, parts = self.scan, self.deformation, self.scan.parts
        tissue, white = parts.levels.gm - parts.levels.csf, parts.levels.wm - parts.levels.gm
        # What is neither brain nor fluid stays with the skull, or else thins out as fluid comes.
        other = scan.values - parts.levels.csf - tissue * parts.tissue - white * parts.white
        other *= scan.tissues <= _CSF
        still = None
        if deformation.leaves_in_place(scan.inside == 0):
            still = other * np.maximum(parts.near_the_skull, scan.values == 0)
            other -= still
        other *= scan.mixable
        other += 0 if smear is None else smear
        other *= 1 / np.maximum(deformation.volumes, 0.5) - 1
        other -= 0 if still is None else still
        other += tissue * self._gains[0] + white * self._gains[1]
        out = deformation.warped(other) + (0 if still is None else deformation.posed(still))
        if deformation.pose is None:  # a spline's rounding errors lean one way, and would add up
            same = np.abs(warped - scan.values) < _ROUNDING / 2 * np.abs(scan.values)
            warped = np.where(same, scan.values, warped)
        out += warped
        if parts.levels.grey_is_between:
            out += deformation.posed(white, "nearest") * self._against_blur()
        return self._as_a_magnitude(
            out, deformation.posed if still is not None else deformation.warped
        )

    def _against_blur(self) -> np.ndarray:
        """CSF and white matter in one voxel look like grey matter, and interpolation mixes them.

        This moves both edges until what looks like each tissue has its true amount. The change is
        in units of the contrast between white and grey matter.
        """
        (tissue, white), (csf, gm, wm) = self._warped, self.scan.parts.levels.typical
        ratio, own = np.float32((wm - gm) / (gm - csf)), self.scan.parts
        hidden = np.minimum(white, (1 - tissue) / ratio)
        outer = mixing(np.clip(tissue + ratio * hidden, 0, 1))
        inner = mixing(np.clip(white - hidden, 0, 1))
        hidden -= self.deformation.posed(np.minimum(own.white, (1 - own.tissue) / ratio))
        hidden *= np.abs(hidden) > _ROUNDING
        change = np.zeros_like(hidden)
        add_at_edges(change, hidden, outer, self.deformation.backward.grid)
        np.negative(change, out=change)
        add_at_edges(change, hidden, inner, self.deformation.backward.grid)
        return change

    def _as_a_magnitude(self, values: np.ndarray, move: Callable[..., np.ndarray]) -> np.ndarray:
        """Empty where the scan was, and never negative, with the sum that the values had."""
        scan, tissue = self.scan, self._warped[0]
        empty = move((scan.values == 0).astype(np.float32), "linear") > 0.5
        empty &= tissue < _ARRIVED
        kept = np.maximum(values, scan.least)
        kept *= ~empty
        if (removed := (values - kept) * (np.abs(tissue) > _TRACE)).any():
            step = abs(scan.parts.levels.typical[1] - scan.parts.levels.typical[0])
            weights = edge_weights(np.clip(tissue, 0, 1), (kept != 0) & (tissue > _ARRIVED))
            add_at_edges(kept, removed, np.float32(step) * weights, self.deformation.backward.grid)
        return np.maximum(kept, scan.least, out=kept)


def _gain(
    fraction: np.ndarray, amount: np.ndarray, scan: PartialVolumes, volumes: np.ndarray
) -> np.ndarray:
    return at_nearest_edges(amount, edge_weights(fraction, scan.mixable), scan.grid, volumes)


def _three_maps(inside: np.ndarray, tissue: np.ndarray, white: np.ndarray) -> list[np.ndarray]:
    inside, tissue, white = (np.rint(part * _STEPS) / _STEPS for part in (inside, tissue, white))
    return [inside - tissue, tissue - white, white]


def _nearest(loss: np.ndarray, mask: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The loss of a tissue in each voxel: its own inside the mask, and its neighbours' outside."""
    around = point_spread(loss * mask)
    around /= np.maximum(prior, 1e-12)
    return np.where(mask, loss, around)
