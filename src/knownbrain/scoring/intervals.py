"""Agreement with the truth, with confidence intervals from leaving out one cluster at a time.

Bias, slope and intercept take the jackknife's standard error as it is. The MAE and both R² follow
the scatter, which a sample tends to understate when it has few clusters or heavy tails. So their
interval is made on a scale that is nearly symmetric, and is longer at its worse end. The constants
were set by simulation: after a change, run benchmarks/interval_coverage.py.

Values lie on the last axis. Any axes before it are separate samples with the same clusters.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import stats

FITTED = ("bias", "mae", "slope", "intercept", "r2", "r2_identity")
FLAT = 1e-4  # true values with less spread than this differ only by the solver's tolerance
_MAE, _R2, _IDENTITY = 1, 4, 5
# For each of those: the side on which it is worse, the part of alpha beyond its better end, and
# the multiple of alpha at which the scatter's upper limit is taken.
_SKEWED = {_MAE: (1, 0.85, 5), _R2: (-1, 1.0, 3), _IDENTITY: (-1, 0.6, 4)}
# With heavy tails, n values tell as little of a variance as n to this power would without.
_HEAVY_TAILS = 0.6
# For the mean of errors: the part of alpha beyond its better end, and the allowance for skew.
_MEAN_TAIL, _MEAN_SKEW = 0.9, 3.0
_TINY = 1e-15


class _Clusters:
    def __init__(self, names: np.ndarray) -> None:
        _, self.rank, self.sizes = np.unique(names, return_inverse=True, return_counts=True)
        self.count = len(self.sizes)
        self._order = self.rank.argsort(kind="stable")
        # A few large clusters among small ones count as fewer: Kish's effective number.
        effective = len(names) ** 2 / (self.sizes**2).sum()
        self.freedom = float(np.sqrt((self.count - 1) * max(effective - 1, 1)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[..., self._order], self.sizes.cumsum() - self.sizes, axis=-1)

    def others(self, values: np.ndarray) -> np.ndarray:
        """The sums without each cluster."""
        sums = self.sums(values)
        return np.asarray(sums.sum(axis=-1, keepdims=True) - sums)

    def error(self, without_each: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt((self.count - 1) * without_each.var(axis=-1)))

    def t(self, tail: float) -> float:
        return _t(min(tail, 0.5), self.freedom)


def agreement(x: np.ndarray, y: np.ndarray, clusters: np.ndarray, alpha: float) -> dict[str, Any]:
    """Of measured values y with true ones x. What the data cannot tell is NaN."""
    values = _fit(_terms(x, y).sum(axis=-1))
    ends = np.full((2, *values.shape), np.nan)
    if (groups := _Clusters(clusters)).count > 1:
        ends = _ends(x, y, values, groups, alpha)
    values[_R2] = np.minimum(values[_R2] ** 2, 1)
    return {
        name + end: number
        for name, *numbers in zip(FITTED, values.tolist(), *ends.tolist(), strict=True)
        for end, number in zip(("", "_low", "_high"), numbers, strict=True)
    }


def mean_of(values: np.ndarray, clusters: np.ndarray, alpha: float, best: float | None) -> Any:
    """The mean, with its low and its high end.

    `best` is the bound that a perfect tool reaches, if there is one: 0 for an error, 1 for Dice.
    Such values trail away from it, so the interval is longer on that side.
    """
    mean = values.mean(axis=-1)
    if (groups := _Clusters(clusters)).count < 2:
        return np.stack([mean, mean * np.nan, mean * np.nan]).tolist()
    without_each = groups.others(values) / (groups.sizes.sum() - groups.sizes)
    if best is None:
        reach = groups.error(without_each) * groups.t(alpha / 2)
        return np.stack([mean, mean - reach, mean + reach]).tolist()
    centre, error = np.cbrt(abs(mean - best)), groups.error(np.cbrt(abs(without_each - best)))
    near = np.maximum(centre - error * groups.t(_MEAN_TAIL * alpha), 0) ** 3
    far = (centre + error * groups.t(alpha / 2) * (1 + _MEAN_SKEW / np.sqrt(groups.count))) ** 3
    least = np.minimum(values.min(axis=-1), 0)
    ends = (np.maximum(best - far, least), best - near) if best else (near, far)
    return np.stack([mean, *ends]).tolist()


def _terms(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y, np.abs(y - x), (y - x) ** 2])


def _fit(sums: np.ndarray) -> np.ndarray:
    """`FITTED` on the first axis, from the terms' sums, with r in place of R²."""
    x, y, xx, xy, yy, mae, mse = sums[1:] / sums[0]
    spread = np.where(xx - x * x > FLAT**2, xx - x * x, np.nan)
    total = np.where(yy - y * y > 1e-12 * yy, yy - y * y, np.nan)
    slope = (xy - x * y) / spread
    r, identity = slope * np.sqrt(spread / total), 1 - mse / total + 0 * spread
    return np.stack([y - x, mae, slope, y - slope * x, r, identity])


def _scaled(fit: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """A cube root, Fisher's z and a logarithm. `sign` makes the whole sample's r positive."""
    scaled = fit.copy()
    scaled[_MAE] = np.cbrt(fit[_MAE])
    scaled[_R2] = np.arctanh(np.clip(sign * fit[_R2], _TINY - 1, 1 - _TINY))
    scaled[_IDENTITY] = -np.log(np.maximum(1 - fit[_IDENTITY], _TINY))
    return scaled


def _unscaled(ends: np.ndarray) -> np.ndarray:
    """The low and the high ends. Where r may be 0, so may R²."""
    plain = ends.copy()
    plain[:, _MAE] = np.maximum(ends[:, _MAE], 0) ** 3
    plain[:, _R2] = np.tanh(np.maximum(ends[:, _R2], 0)) ** 2
    plain[:, _IDENTITY] = 1 - np.exp(np.minimum(-ends[:, _IDENTITY], 700))
    return plain


def _ends(
    x: np.ndarray, y: np.ndarray, fit: np.ndarray, groups: _Clusters, alpha: float
) -> np.ndarray:
    points, sign = x.shape[-1], np.where(fit[_R2] < 0, -1, 1)
    centre = _scaled(fit, sign)
    error = groups.error(_scaled(_fit(groups.others(_terms(x, y))), sign[..., None]))
    # The jackknife overstates the error of z in a few points, and two of them have r = 1.
    error[_R2] *= np.sqrt(1 - 2 / points) if points - groups.sizes.max() > 2 else np.nan
    reach = error * groups.t(alpha / 2)
    ends = np.stack([centre - reach, centre + reach])
    between, within = _residuals(x, y, groups)
    # A line through one point of each cluster takes a second degree of freedom from them.
    among = max(groups.count - 1 - (points == groups.count), 1)
    for n, (worse, better_tail, scatter_tail) in _SKEWED.items():
        tail = min(scatter_tail * alpha, 0.4)
        more = (_upper_limit(tail, among) * np.sqrt(groups.count / among) - 1) * between
        more += (_upper_limit(tail, max(points - groups.count, 1)) - 1) * within
        loss = worse * (_scaled(_fit(_terms(x, y + more).sum(axis=-1)), sign)[n] - centre[n])
        bad = centre[n] + worse * np.hypot(reach[n], np.maximum(loss, 0))
        good = centre[n] - worse * error[n] * groups.t(better_tail * alpha)
        ends[:, n] = (good, bad)[::worse]
    return _unscaled(ends)


def _residuals(x: np.ndarray, y: np.ndarray, groups: _Clusters) -> tuple[np.ndarray, np.ndarray]:
    """The scatter around the line in two parts: between clusters, and within them."""

    def mean(values: np.ndarray) -> Any:
        return values.mean(axis=-1, keepdims=True)

    centred = x - mean(x)
    spread = np.where(mean(centred**2) > FLAT**2, mean(centred**2), np.inf)

    def without_line(values: np.ndarray) -> Any:
        return values - mean(values) - centred * mean(centred * values) / spread

    residuals = without_line(y - x)
    between = without_line((groups.sums(residuals) / groups.sizes)[..., groups.rank])
    return between, residuals - between


@cache
def _t(tail: float, freedom: float) -> float:
    return float(stats.t.isf(tail, freedom))


@cache
def _upper_limit(tail: float, freedom: int) -> float:
    """Of a standard deviation, as a multiple of the one that was found."""
    effective = freedom**_HEAVY_TAILS
    return float(np.sqrt(effective / stats.chi2.ppf(tail, effective)))
