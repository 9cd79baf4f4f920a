"""The partial volumes of a scan, from its intensities and its labels. See docs/rendering.md."""

from dataclasses import dataclass

import numpy as np

from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.tissues.tissue_levels import TissueLevels, measure_levels, require_contrast
from knownbrain.core.grid import Grid
from knownbrain.fields.smoothing import short_blur
from knownbrain.runtime.jit import inline, threaded

_CSF, _GM, _WM = Tissue.CSF.value, Tissue.GM.value, Tissue.WM.value
# How far a fraction may stray from what the labels suggest, as a standard deviation.
_STRAY = 0.3
# Where noise is this much of a contrast, the intensity and the labels count alike.
_USELESS_NOISE = 0.4
# Two mixtures fit a pure voxel equally well, and rounding must not choose between them.
_BETTER = 0.999


def point_spread(values: np.ndarray) -> np.ndarray:
    """Blurred about as a scanner blurs: by a voxel's width and half a voxel more."""
    # With these taps a blurred mask is exact in float32, so ties do not depend on voxel order.
    return short_blur(values, 36 / 256, 1 / 256)


@dataclass(frozen=True, eq=False)
class Unmixed:
    """A scan as fractions of brain tissue and of white matter. Grey matter is their difference."""

    tissue: np.ndarray
    white: np.ndarray
    levels: TissueLevels
    grey_prior: np.ndarray  # the masks of the labels, under `point_spread`
    white_prior: np.ndarray
    near_the_skull: np.ndarray  # 1 within about 4 mm of what is fixed, and then fading to 0


def unmix(values: np.ndarray, grid: Grid, tissues: np.ndarray, labelled: np.ndarray) -> Unmixed:
    """Read each voxel as a mixture of two of CSF, grey and white matter, in any contrast.

    Args:
        values: The scan.
        grid: Its grid.
        tissues: The `Tissue` of each voxel.
        labelled: The voxels that the user labelled.

    Raises:
        InputError: The tissues' intensities cannot be estimated.
    """
    values, tissues = np.asfortranarray(values), np.asfortranarray(tissues)
    grey, white = point_spread(tissues == _GM), point_spread(tissues == _WM)
    fluid = (1 - grey - white) * (tissues == _CSF)
    outer = near_the_skull(tissues, grid)
    levels = measure_levels(values, grid, (fluid, grey, white), labelled, outer < 0.01)
    require_contrast(levels)
    t, w = np.zeros_like(values), np.zeros_like(values)
    inputs = (values, tissues, grey, white, levels.csf, levels.gm, levels.wm)
    _unmix.over(values.size, *(a.T.reshape(-1) for a in (*inputs, t, w)), levels.noise, grain=4096)
    _fade_outwards.over(grid.shape[2], tissues, t.copy(order="F"), t, w)
    return Unmixed(t, w, levels, grey, white, outer)


def near_the_skull(tissues: np.ndarray, grid: Grid) -> np.ndarray:
    """1 within about 4 mm of what is fixed, and then fading to 0."""
    near = tissues == Tissue.FIXED.value
    for _ in range(max(1, round(2 / grid.spacing.mean() ** 2))):
        near = short_blur(near, 0.2, 0.2)
    return np.minimum(50 * near, 1)


@inline
def _mixture(
    value: float, low: float, high: float, p_low: float, p_high: float, noise: float
) -> tuple[float, float]:
    """The fraction of `high` in a voxel of these two tissues alone, and how badly that fits."""
    contrast = high - low if high != low else 1e-20
    prior, read = p_high / max(p_low + p_high, 1e-6), (value - low) / contrast
    doubt, step = noise / abs(contrast), read - prior
    # Clipping would turn noise into tissue, so what noise explains is left to the labels.
    threshold = doubt * (2.5 - 8 * prior * (1 - prior))
    trust = max(1 - threshold**2 / max(step**2, 1e-12), 0) / (1 + (doubt / _USELESS_NOISE) ** 4)
    share = min(max(prior + trust * step, 0.0), 1.0)
    read = min(max(read, 0.0), 1.0)
    misfit = (value - low - read * contrast) ** 2
    stray = (read - p_high) ** 2 + (1 - read - p_low) ** 2 + (1 - p_low - p_high) ** 2
    return share, misfit + stray * (noise / _STRAY) ** 2


@threaded
def _unmix(
    start: int,
    stop: int,
    values: np.ndarray,
    tissues: np.ndarray,
    grey: np.ndarray,
    white: np.ndarray,
    csf: np.ndarray,
    gm: np.ndarray,
    wm: np.ndarray,
    t: np.ndarray,
    w: np.ndarray,
    scatter: float,
) -> None:
    for n in range(start, stop):
        label, g, p = tissues[n], grey[n], white[n]
        if not _CSF <= label <= _WM or g + p == 0 or (label == _CSF and values[n] == 0):
            continue
        c, noise = max(1 - g - p, 0.0), max(scatter, 1e-3 * abs(gm[n] - csf[n]))
        least, t[n], w[n] = np.inf, 1, 1
        if g > 0:  # CSF needs no label nearby, since labels close sulci
            share, least = _mixture(values[n], csf[n], gm[n], c, g, noise)
            t[n], w[n] = share, 0
            least = np.inf if label == _WM and c < 1e-5 else least
        if g > 0 and p > 0:
            share, cost = _mixture(values[n], gm[n], wm[n], g, p, noise)
            if cost < _BETTER * least:
                least, t[n], w[n] = cost, 1, share
        if 2 * p > g and c > 1e-5:  # with no cortex between them, as at a ventricle
            share, cost = _mixture(values[n], csf[n], wm[n], c, p, noise)
            if cost < _BETTER * least:
                t[n], w[n] = share, share


@threaded
def _fade_outwards(
    start: int, stop: int, tissues: np.ndarray, read: np.ndarray, t: np.ndarray, w: np.ndarray
) -> None:
    """Past the first layer of CSF, the brain's edge can only fade. More is dura or a vessel."""
    for k in range(start, stop):
        for j in range(t.shape[1]):
            for i in range(t.shape[0]):
                if tissues[i, j, k] != _CSF or read[i, j, k] == 0 or _touches(tissues, i, j, k):
                    continue
                most = 0.0
                for side in range(6):
                    a, b, c = _neighbour(tissues, i, j, k, side)
                    if read[a, b, c] > most and _touches(tissues, a, b, c):
                        most = read[a, b, c]
                t[i, j, k] = min(read[i, j, k], most / 2)
                w[i, j, k] = min(w[i, j, k], t[i, j, k])


@inline
def _neighbour(array: np.ndarray, i: int, j: int, k: int, side: int) -> tuple[int, int, int]:
    step, axis = 2 * (side & 1) - 1, side >> 1
    return (
        min(max(i + step * (axis == 0), 0), array.shape[0] - 1),
        min(max(j + step * (axis == 1), 0), array.shape[1] - 1),
        min(max(k + step * (axis == 2), 0), array.shape[2] - 1),
    )


@inline
def _touches(tissues: np.ndarray, i: int, j: int, k: int) -> bool:
    found = False
    for side in range(6):
        a, b, c = _neighbour(tissues, i, j, k, side)
        found |= _GM <= tissues[a, b, c] <= _WM
    return found
