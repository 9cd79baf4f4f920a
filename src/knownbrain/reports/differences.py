"""Difference images without the scanner's bias field and contrast, so that the anatomy shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from knownbrain.acquisition.scanner.options import OWN_NOISE
from knownbrain.core.planes import Plane
from knownbrain.reports.provenance import scanner_of

_BLUR_MM = 1.5
_DEGREE = 5  # follows a coil's field, and no structure of the brain
_MOST_SAMPLES, _ROUNDS = 20_000, 4
_BRIGHT = 0.15  # of the 95th percentile; darker voxels are air, whose noise has no bias field
_BEYOND = 0.1  # how far the logarithm of the gain may be extrapolated
_CAUCHY = 3.5  # median residuals, at which a voxel's weight is halved


@dataclass(frozen=True)
class Subtraction:
    """How one scan is taken from another that is aligned with it. By default, as they are."""

    gamma: float | None = None  # gives the later scan the first one's contrast; None: same gain too
    blur_mm: float = 0.0

    @classmethod
    def between(
        cls, manifest: Mapping[str, Any], first: Mapping[str, Any], later: Mapping[str, Any]
    ) -> "Subtraction":
        """From the two scans' records in a manifest."""
        scanner = scanner_of(later if "options" in later else manifest)  # as a study has them
        old, new = (own.get("scanner", {}).get("gamma", 1.0) for own in (first, later))
        is_rescan = "intensities" in later
        differs = is_rescan or scanner.size_of("bias") or old != new
        is_noisy = is_rescan or scanner.size_of("noise") or scanner.noise == OWN_NOISE
        return cls(old / new if differs else None, _BLUR_MM * bool(is_noisy))

    @property
    def in_words(self) -> str:
        """What was done, or nothing."""
        done = ["have the bias field and any change of contrast taken out"] * bool(self.gamma)
        done += [f"are blurred against the noise (sigma {self.blur_mm:g} mm)"] * bool(self.blur_mm)
        return f"The differences {', and '.join(done)}." * bool(done)

    def of(self, after: np.ndarray, before: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """Of two slices or volumes, whose voxels have this size in mm."""
        if self.gamma is not None:
            after = np.sign(after) * np.abs(after) ** self.gamma
            after = after * smooth_gain(after, before)
        if not self.blur_mm:
            return after - before
        from scipy.ndimage import gaussian_filter

        blurred = gaussian_filter(np.nan_to_num(after - before), self.blur_mm / spacing)
        return np.where(np.isnan(after), np.nan, blurred)

    def of_slices(
        self, after: Sequence[np.ndarray], before: Sequence[np.ndarray], planes: Sequence[Plane]
    ) -> list[np.ndarray]:
        return [
            self.of(new, old, np.divide((plane.height_mm, plane.width_mm), new.shape))
            for new, old, plane in zip(after, before, planes, strict=True)
        ]


def tissue_change(
    csf_after: Sequence[np.ndarray], csf_before: Sequence[np.ndarray], planes: Sequence[Plane]
) -> list[np.ndarray]:
    """In slices, the fraction of a voxel that tissue gains. A blur hides errors of resampling."""
    voxel = planes[0].order.grid.spacing.max()
    return Subtraction(blur_mm=0.8 * voxel).of_slices(csf_before, csf_after, planes)


def smooth_gain(after: np.ndarray, before: np.ndarray) -> np.ndarray | float:
    """A robust polynomial fit of before / after. Edges that have moved are outliers to it."""
    known = np.isfinite(after)
    bright = np.ones(after.shape, bool)
    for values in (np.where(known, after, 0), before):
        bright &= values > max(_BRIGHT * np.percentile(values, 95), 0)
    powers = np.array(
        [p for p in product(range(_DEGREE + 1), repeat=after.ndim) if sum(p) <= _DEGREE]
    )
    places = np.argwhere(bright)
    if len(places) < 5 * len(powers):
        return float(np.median(before[bright] / after[bright])) if len(places) else 1.0
    places = places[:: len(places) // _MOST_SAMPLES + 1]
    bases = [legvander(np.linspace(-1, 1, size), _DEGREE) for size in after.shape]
    terms = np.prod([b[at][:, p] for b, at, p in zip(bases, places.T, powers.T, strict=True)], 0)
    logs = np.log(before[*places.T] / after[*places.T], dtype=float)
    fit = np.full(len(logs), np.median(logs))
    precision = np.minimum(before[*places.T] / np.percentile(before[*places.T], 75), 1)
    for _ in range(_ROUNDS):
        misses = np.abs(logs - fit) * precision
        robust = 1 / (1 + (misses / (_CAUCHY * np.median(misses) + 1e-4)) ** 2)
        weighted = terms.T * precision**2 * robust
        normal = np.einsum("in,nj->ij", weighted, terms)
        solved = np.linalg.lstsq(normal, np.einsum("in,n->i", weighted, logs), rcond=1e-10)[0]
        fit = np.einsum("nj,j->n", terms, solved)
    field = np.zeros((_DEGREE + 1,) * after.ndim)
    field[*powers.T] = solved
    for basis in bases:
        field = np.tensordot(field, basis, (0, 1))
    return np.exp(np.clip(field, fit.min() - _BEYOND, fit.max() + _BEYOND), dtype=np.float32)
