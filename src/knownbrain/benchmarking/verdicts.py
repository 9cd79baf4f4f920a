"""Tests that say no more than a few subjects support. Values are independent, one a subject.

A fault is found if it is significant at the level that is given, and larger than a margin. It is
ruled out if its whole interval lies within that margin. Otherwise it is not shown, either way.
After a change, run benchmarks/verdicts.py.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special, stats

from knownbrain.scoring.intervals import FLAT

FOUND, RULED_OUT, NOT_SHOWN, UNTESTED = "found", "ruled out", "not shown", "not tested"
EXPLAINED = "explained"  # by another fault
_FEWEST = 3
_EXACT = 1e-12  # a scatter below this is rounding


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error. The default is one that the data cannot tell."""

    value: float = np.nan
    error: float = np.nan
    freedom: float = np.nan

    def interval(self, alpha: float) -> tuple[float, float]:
        reach = self.error * stats.t.isf(alpha / 2, self.freedom)
        return self.value - reach, self.value + reach

    def p(self, perfect: float = 0) -> float:
        t = abs(self.value - perfect) / np.maximum(self.error, _EXACT)
        return float(2 * stats.t.sf(t, self.freedom))

    def verdict(self, margin: float, level: float, alpha: float, perfect: float = 0) -> str:
        """`level` is the p below which a fault is found, and `alpha` is the interval's."""
        if np.isnan(p := self.p(perfect)):
            return UNTESTED
        if p < level and abs(self.value - perfect) > margin:
            return FOUND
        is_within = all(abs(end - perfect) < margin for end in self.interval(alpha))
        return RULED_OUT if is_within else NOT_SHOWN


def overall(verdicts: list[str]) -> str:
    """Of several tests for one fault. It is ruled out only if each rules it out."""
    for verdict in (FOUND, EXPLAINED):
        if verdict in verdicts:
            return verdict
    return verdicts[0] if len(set(verdicts)) == 1 else NOT_SHOWN if verdicts else UNTESTED


def mean_estimate(values: np.ndarray) -> Estimate:
    if (count := len(values)) < _FEWEST:
        return Estimate(float(values.mean()) if count else np.nan)
    return Estimate(float(values.mean()), float(stats.sem(values)), count - 1)


def slope_estimate(
    x: np.ndarray, y: np.ndarray, subjects: np.ndarray, *, through_zero: bool = False
) -> Estimate:
    """By least squares. A subject may have several points, whose errors go together.

    The standard error is the larger of the classical one and the jackknife's. The first is too
    small where the error grows with the change, and the second often is by chance.
    """

    def fitted(kept: np.ndarray) -> tuple[float, np.ndarray]:
        centred = x[kept] - (0 if through_zero else x[kept].mean())
        weights = centred / (centred @ centred)
        return float(weights @ y[kept]), weights

    names, rank = np.unique(subjects, return_inverse=True)
    changed = len(set(rank[np.abs(x) > FLAT]))  # the others say nothing of a slope
    if changed < _FEWEST or not (through_zero or all(x[rank != n].std() > FLAT for n in rank)):
        return Estimate()
    slope, weights = fitted(rank >= 0)
    misses = y - slope * x
    variance = misses @ misses / (len(x) - 1) if through_zero else misses.var(ddof=2)
    # Follow-ups share their baseline, and so half of their error.
    classical = variance * (weights @ weights + (np.bincount(rank, weights) ** 2).sum()) / 2
    jackknife = (len(names) - 1) * np.var([fitted(rank != n)[0] for n in range(len(names))])
    return Estimate(slope, float(np.sqrt(max(classical, jackknife))), changed - 1)


def sd_interval(sd: float, freedom: float, alpha: float) -> tuple[float, float]:
    """For normal errors."""
    low, high = sd * np.sqrt(freedom / stats.chi2.isf([alpha / 2, 1 - alpha / 2], freedom))
    return float(low), float(high)


@dataclass(frozen=True)
class Departure:
    """How far some subjects' errors lie from those of the subjects in whom nothing was altered.

    Its `size` is the distance from their mean that half of the subjects reach, and at least two.
    So it sees a shift and a wider scatter alike, and one wild scan convicts no tool.
    """

    errors: np.ndarray
    usual: np.ndarray

    @property
    def _is_testable(self) -> bool:
        return len(self.errors) >= 2 and len(self.usual) >= _FEWEST

    @property
    def _distances(self) -> np.ndarray:
        return np.sort(np.abs(self.errors - self.usual.mean()))[::-1]

    @property
    def _counts(self) -> tuple[int, int]:
        return len(self.errors), len(self.usual)

    @property
    def size(self) -> float:
        return float(self._distances[_half(len(self.errors)) - 1]) if self._is_testable else np.nan

    def p(self) -> float:
        if not self._is_testable:
            return np.nan
        return _tail(self.size / max(self.usual.std(ddof=1), _EXACT), *self._counts)

    def least_seen(self, level: float) -> float:
        """The size from which it would be significant."""
        if not self._is_testable:
            return np.nan
        return _critical(level, *self._counts) * float(self.usual.std(ddof=1))

    def verdict(self, margin: float, level: float, alpha: float) -> str:
        if not self._is_testable:
            return UNTESTED
        if self.size > margin and self.p() < level:
            return FOUND
        rms = float(np.sqrt(np.mean(self._distances**2)))
        return RULED_OUT if sd_interval(rms, len(self.errors), alpha)[1] < margin else NOT_SHOWN


def _half(count: int) -> int:
    return max(-(-count // 2), 2)


@cache
def _usual_samples(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the SD that so many standard normal values may have, and their probability."""
    means, of_means = special.roots_hermitenorm(15)
    sds = np.geomspace(1e-6, 8, 400)
    of_sds = stats.chi2.pdf((count - 1) * sds**2, count - 1) * sds**2
    weights = np.outer(of_means, of_sds)
    return means[:, None] / np.sqrt(count), sds, weights / weights.sum()


def _tail(ratio: float, count: int, usual: int) -> float:
    """The chance of a size of so many usual SDs, if all errors have one normal distribution."""
    means, sds, weights = _usual_samples(usual)
    beyond = special.ndtr(means - ratio * sds) + special.ndtr(-means - ratio * sds)
    return float((weights * special.bdtrc(_half(count) - 1, count, beyond.clip(0, 1))).sum())


@cache
def _critical(level: float, count: int, usual: int) -> float:
    return float(optimize.brentq(lambda ratio: _tail(ratio, count, usual) - level, 0, 1e9))
