"""The `tissue` renderer: a scan from tissue fractions, in the likeness of a real one.

    image = point spread * (sum of fraction x local intensity) + texture + head

Only the first term depends on the fractions, so a change of tissue changes the image in proportion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from knownbrain.anatomy.smoothing import Window, blur
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Box, Grid
from knownbrain.core.notices import notify
from knownbrain.core.threads import run_jobs
from knownbrain.core.volumes import Image, embed, stacked

#: Takes an image from the baseline's anatomy into a scan, by one resampling.
Carry = Callable[[Image], Image]
FWHM_PER_SIGMA = 2.3548
MAX_PSF_MM = 6.0
_WINDOW_MM = 8
_PRIOR_WEIGHT = 0.02
_LEAST_CONTRAST = 0.1  # between grey matter and CSF, as a share of that between white and CSF
_LEAST_LOCAL_CONTRAST = 0.6  # as a share of the whole brain's
# In grey matter, texture stays within this share of its contrast with CSF, or this many sigmas.
_TEXTURE_CONTRAST, _TEXTURE_NOISE = 0.15, 3


@dataclass(frozen=True, kw_only=True)
class TissueLook:
    """The options of the `tissue` renderer."""

    psf: float | None = None  # the full width at half maximum in mm; by default it is fitted
    texture: float = 1.0  # the share of the scan's own noise and fine detail that is kept

    def __post_init__(self) -> None:
        if self.psf is not None and not (
            isinstance(self.psf, Real) and 0 <= self.psf <= MAX_PSF_MM
        ):
            raise InputError(f"psf: {self.psf!r} is out of range. Give 0 to {MAX_PSF_MM:g} mm.")
        if not (isinstance(self.texture, Real) and 0 <= self.texture <= 1):
            raise InputError(f"texture: {self.texture!r} is out of range. Give 0 to 1.")

    @property
    def reach_mm(self) -> float:
        """How far the point spread can carry a change."""
        return 3 * (MAX_PSF_MM if self.psf is None else self.psf) / FWHM_PER_SIGMA


@dataclass(frozen=True, eq=False)
class TissueRenderer:
    """Fractions are arrays (3, X, Y, Z) of CSF, grey and white matter, inside `box`."""

    box: Box
    levels: np.ndarray  # the intensity of each pure tissue at each voxel of the box
    sigma_mm: float
    cover: np.ndarray  # the baseline's fractions, summed
    rest: Image  # the texture, and the head around the brain
    floor: float  # a magnitude image stays at or above 0
    record: dict[str, Any]

    @classmethod
    def fit(
        cls, scan: Image, box: Box, fractions: np.ndarray, look: TissueLook
    ) -> "TissueRenderer":
        """From a scan and its own fractions."""
        psf, texture = look.psf, look.texture
        grid, real = scan.grid.crop(box), scan.within(box)
        cover = fractions.sum(axis=0)
        # The outer CSF is as much dura and bone as fluid, so only its first voxel is fitted.
        usable = (cover > 0.99) & (ndimage.maximum_filter((cover - fractions[0]).T, 3).T > 0.5)
        sigma = _fit_blur(real, fractions, usable, grid) if psf is None else psf / FWHM_PER_SIGMA
        blurred = _blurred(fractions, grid, sigma)
        typical = _regression(real, blurred, usable)[0]
        csf, grey, white = typical
        if not (grey - csf > _LEAST_CONTRAST * (white - csf) and white > grey):
            raise InputError(
                f"Under the fractions, CSF is about {csf:.3g}, grey matter {grey:.3g} and white "
                f"matter {white:.3g}. Give a T1 scan with its own CSF, GM and WM, in that order."
            )
        levels = _local_levels(real, blurred, usable, typical, Window(grid, _WINDOW_MM))
        head = (1 - sum(blurred)) * real
        residual = real - head - blur(_mixed(fractions, levels), grid, sigma)
        rest = scan.data.copy(order="F")
        rest[box] = head + texture * _texture(residual, blurred, levels)
        record = {
            "name": "tissue",
            "psf_mm": round(sigma * FWHM_PER_SIGMA, 3),
            "texture": texture,
            "intensities": dict(zip(("csf", "gm", "wm"), typical.tolist(), strict=True)),
        }
        floor = 0 if scan.data.min() >= 0 else -np.inf
        return cls(box, levels, sigma, cover, Image(rest, scan.grid), floor, record)

    def draw(self, fractions: np.ndarray, carry: Carry | None = None) -> Image:
        """What the baseline's fractions filled, and these leave empty, is drawn as CSF."""
        whole = self.rest.grid
        grid, gained = whole.crop(self.box), fractions.sum(axis=0) - self.cover
        gained[np.abs(gained) < 1e-4] = 0
        sharp = _mixed(fractions, self.levels) - np.minimum(gained, 0) * self.levels[0]
        sharp -= np.maximum(gained, 0) * self.rest.within(self.box)
        if carry is None:
            image = self.rest.data.copy(order="F")
            image[self.box] += blur(sharp, grid, self.sigma_mm)
        else:  # the point spread is the scanner's, so it comes after the anatomy has moved
            moved = carry(Image(embed(sharp, self.box, whole), whole)).data
            image = blur(moved, whole, self.sigma_mm) + carry(self.rest).data
        return Image(np.maximum(image, self.floor, out=image), whole)


def _mixed(fractions: Any, levels: Any) -> np.ndarray:
    return fractions[0] * levels[0] + fractions[1] * levels[1] + fractions[2] * levels[2]


def _blurred(fractions: np.ndarray, grid: Grid, sigma_mm: float) -> list[np.ndarray]:
    return run_jobs(partial(blur, part, grid, sigma_mm) for part in fractions)


def _regression(real: np.ndarray, parts: Any, usable: np.ndarray) -> tuple[np.ndarray, float]:
    """One intensity for each tissue, and the mean square that they leave."""
    design = np.stack([part.T[usable.T] for part in parts]).astype(np.float64)
    values = real.T[usable.T]
    if not design.size or design.sum(axis=1).min() < 1:
        raise InputError("The fractions lack a tissue. Give CSF, grey and white matter.")
    levels = np.linalg.lstsq(design @ design.T, design @ values)[0]
    return levels, float(np.mean((values - levels @ design) ** 2))


def _fit_blur(real: np.ndarray, fractions: np.ndarray, usable: np.ndarray, grid: Grid) -> float:
    def misfit(sigma: float) -> float:
        return _regression(real, _blurred(fractions, grid, sigma), usable)[1]

    widest = min(1.2 * grid.spacing.max(), MAX_PSF_MM / FWHM_PER_SIGMA)
    options = {"xatol": 0.02}
    best = optimize.minimize_scalar(misfit, bounds=(0, widest), method="bounded", options=options)
    if best.x > 0.9 * widest:
        notify(
            f"The point spread comes out at {best.x * FWHM_PER_SIGMA:.1f} mm, the widest that is "
            "tried. The scan is blurred, or its fractions are misaligned. --psf sets the width.",
            routine=False,
        )
    return round(float(best.x), 2)


def _local_levels(
    real: np.ndarray, parts: Any, usable: np.ndarray, typical: np.ndarray, window: Window
) -> np.ndarray:
    """Least squares in a window. A tissue that is scarce there follows the others' gain."""
    weighted = [part * usable for part in parts]
    right = np.stack([window.sums(part * real) for part in weighted], axis=-1).astype(np.float64)
    normal = np.zeros((*right.shape, 3))
    for a, b in combinations_with_replacement(range(3), 2):
        normal[..., a, b] = normal[..., b, a] = window.sums(weighted[a] * parts[b])
    weight = _PRIOR_WEIGHT * (normal.sum(axis=(-2, -1)) + 1e-3 * window.steps.prod())
    anchor = weight * (typical @ typical)
    gain = (right @ typical + anchor) / (normal @ typical @ typical + anchor)
    right += (weight * gain)[..., None] * typical
    normal += weight[..., None, None] * np.eye(3)
    blocks = np.linalg.solve(normal, right[..., None])[..., 0]
    # Where the fractions fit badly the contrast would fade or turn, and a loss would not show.
    least = _LEAST_LOCAL_CONTRAST * np.abs(gain)[..., None] * np.diff(typical)
    blocks[..., 0] = np.minimum(blocks[..., 0], blocks[..., 1] - least[..., 0])
    blocks[..., 2] = np.maximum(blocks[..., 2], blocks[..., 1] + least[..., 1])
    return stacked(window.to_voxels(blocks[..., n]) for n in range(3))


def _texture(residual: np.ndarray, parts: Any, levels: np.ndarray) -> np.ndarray:
    """What the model leaves over, less the edges that the fractions put elsewhere.

    Those would stay behind as ghosts when the grey matter moves.
    """
    white = residual.T[parts[2].T > 0.99]
    noise = 1.4826 * np.median(np.abs(white)) if white.size else 0
    limit = np.maximum(_TEXTURE_CONTRAST * np.abs(levels[1] - levels[0]), _TEXTURE_NOISE * noise)
    grey = np.clip(4 * parts[1], 0, 1)
    return residual + grey * (np.clip(residual, -limit, limit) - residual)
