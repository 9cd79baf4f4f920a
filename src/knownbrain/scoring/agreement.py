"""One tool's values against the truth in one region: their line, its band and the outliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from knownbrain.scoring import intervals, shown
from knownbrain.scoring.baselines import independent_units
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.tables import OVERALL, Row

_LEAST_VALUES, _MOST_NAMED = 8, 3
_CHANCE = 0.05  # that normal errors give a panel any outlier
_EFFICIENCY = 0.37  # of the median absolute deviation, as a part of the degrees of freedom
_SD_PER_MAD = 1.4826
_NEGLIGIBLE = 0.02  # of the largest value: a near-perfect tool has no outliers worth a name


def clusters_of(card: Any, pairs: Sequence[Pair]) -> np.ndarray:
    """What the intervals take as independent. If that is not known, they get no interval."""
    if card._simulation is None:
        return np.zeros(len(pairs))
    baselines = card._simulation.baselines
    brains = [baselines.of(pair.subject, pair.measure) for pair in pairs]
    return independent_units({"baselines": brains, "subjects": [p.subject for p in pairs]})[1]


@dataclass(frozen=True, eq=False)
class Regression:
    """`row` is one of the card's scores. All values are in the unit that is shown."""

    card: Any
    row: Row
    unit: shown.Unit

    @cached_property
    def pairs(self) -> list[Pair]:
        return shown.answered(self.card, self.row)

    @cached_property
    def values(self) -> np.ndarray:
        """The true ones and the measured ones."""
        return self.unit.scale * np.array([(p.true, p.measured) for p in self.pairs]).T

    def line(self, at: np.ndarray, kind: str = "") -> np.ndarray | None:
        if (slope := self.row[f"{kind}slope"]) is None:
            return None
        return self.unit.scale * self.row[f"{kind}intercept"] + slope * at

    def reach(self, at: np.ndarray) -> np.ndarray | None:
        """Half the width of the line's confidence band, by the jackknife of the scores."""
        if self.row["slope_low"] is None:
            return None
        x, y = self.values / (size := np.abs(self.values[0]).max())
        # The line at a point is the intercept with that point as the origin. Its variance is a
        # parabola, so three points give all others.
        origins, clusters = np.linspace(x.min(), x.max(), 3), clusters_of(self.card, self.pairs)
        fits = [intervals.agreement(x - o, y, clusters, shown.alpha_of(self.card)) for o in origins]
        squares = [(fit["intercept_high"] - fit["intercept"]) ** 2 for fit in fits]
        if not np.isfinite(squares).all():
            return None
        parabola = np.polynomial.Polynomial.fit(origins, squares, 2)
        return size * np.sqrt(np.maximum(parabola(at / size), 0))

    @cached_property
    def outliers(self) -> list[int]:
        """The places of the few values that lie farthest off the robust line, one for a scan."""
        x, y = self.values
        if len(x) < _LEAST_VALUES:
            return []
        misses = y - (x if (line := self.line(x, "robust_")) is None else line)
        misses = np.abs(misses - np.median(misses))
        far = stats.t.isf(_CHANCE / 2 / len(x), _EFFICIENCY * (len(x) - 2))
        limit = far * _SD_PER_MAD * np.median(misses)
        limit = max(limit, _NEGLIGIBLE * np.abs(x).max(), 10.0**-self.unit.decimals)
        worst: dict[str, int] = {}
        for n in np.argsort(-misses)[: np.count_nonzero(misses > limit)].tolist():
            worst.setdefault(self.pairs[n].scan, n)
        return list(worst.values())[:_MOST_NAMED]

    def name_of(self, place: int) -> str:
        pair = self.pairs[place]
        return pair.scan + f" ({pair.region})" * (self.row["region"] == OVERALL)
