"""How often the 95 % intervals of `score` hold the truth: the tables of docs/intervals.md.

    python benchmarks/interval_coverage.py [REPEATS]

It simulates measurements, not scans. The true value of each statistic is that of half a million
subjects, or is known exactly.
"""

import sys
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from common import print_table

from knownbrain.scoring.baselines import independent_units
from knownbrain.scoring.intervals import FITTED, agreement, mean_of

NAMES = (*FITTED, "mean")
HEADINGS = ("baselines", "subjects", "follow-ups")
TAILS = {"normal": None, "t, 5 df": 5, "t, 3 df": 3}
RATE, RATE_SD = 0.02, 0.007


@dataclass(frozen=True)
class Tool:
    """measured = intercept + slope * true + errors, which are given by their SD."""

    intercept: float
    slope: float
    slope_by_brain: float
    by_brain: float
    by_scan: float


TOOLS = {
    "unbiased": Tool(0, 1, 0, 0.002, 0.002),
    "precise": Tool(0.002, 0.8, 0.1, 0, 0.001),
    "noisy": Tool(0, 0.7, 0, 0.003, 0.006),
}


@dataclass(frozen=True)
class Design:
    subjects: tuple[int, ...]  # of each baseline
    follow_ups: int = 1

    def __str__(self) -> str:
        uneven = f" ({max(self.subjects)} on one)" * (len(set(self.subjects)) > 1)
        return f"{len(self.subjects)} | {sum(self.subjects)}{uneven} | {self.follow_ups}"


DESIGNS = (
    *(Design((n,)) for n in (5, 10, 40)),
    Design((8,), 4),
    Design((20,) * 2),
    Design((4,) * 3),
    Design((10,) * 4),
    Design((20, 10, 6, 4)),
    Design((30, *(1,) * 10)),
    Design((1,) * 5),
    Design((1,) * 5, 4),
    Design((3,) * 7, 2),
    Design((1,) * 10),
    Design((4,) * 10),
    Design((5,) * 20),
    Design((1,) * 40),
    Design((1,) * 150),
)


def errors(rng, freedom, size):
    """With a variance of 1."""
    if freedom is None:
        return rng.normal(size=size)
    return rng.standard_t(freedom, size) * np.sqrt(1 - 2 / freedom)


def draw(rng, design, tool, freedom, repeats):
    """True and measured values, as (repeats, scans), and the baseline and subject of each scan."""
    count, times = len(design.subjects), np.arange(1, design.follow_ups + 1) / design.follow_ups
    subject = np.repeat(np.arange(sum(design.subjects)), len(times))
    brain = np.repeat(np.arange(count), design.subjects)[subject]
    x = (rng.normal(RATE, RATE_SD, (repeats, sum(design.subjects), 1)) * times).reshape(repeats, -1)
    y = tool.intercept + tool.slope * x + tool.by_scan * errors(rng, freedom, x.shape)
    if count > 1:  # a lone baseline's own error is part of what its intervals are about
        slopes, offsets = errors(rng, freedom, (2, repeats, count))[..., brain]
        y += tool.slope_by_brain * slopes * x + tool.by_brain * offsets
    return x, y, brain, subject


@cache
def truth(lone, follow_ups, tool, freedom):
    """Second moments are taken from normal errors, which have the same and converge sooner."""
    design = Design((2,) if lone else (1, 1), follow_ups)
    x, y, *_ = draw(np.random.default_rng(1), design, tool, None, 250_000)
    found = {"slope": tool.slope, "intercept": tool.intercept}
    found["bias"] = tool.intercept + (tool.slope - 1) * RATE * (follow_ups + 1) / 2 / follow_ups
    found["r2"] = np.corrcoef(x.ravel(), y.ravel())[0, 1] ** 2
    found["r2_identity"] = 1 - np.mean((y - x) ** 2) / y.var()
    x, y, *_ = draw(np.random.default_rng(1), design, tool, freedom, 250_000)
    return found | {"mae": abs(y - x).mean(), "mean": quality(x, y).mean()}


def quality(x, y):
    """Like a field's error: positive, skewed, and with a floor."""
    return np.hypot(y - x, 0.002)


def coverage(design, tool, freedom, repeats, rng):
    """In percent, for each of `NAMES`. A missing interval counts as a miss."""
    true = truth(len(design.subjects) == 1, design.follow_ups, tool, freedom)
    x, y, brain, subject = draw(rng, design, tool, freedom, repeats)
    _, clusters = independent_units({"baselines": brain, "subjects": subject})
    found = agreement(x, y, clusters, 0.05)
    _, found["mean_low"], found["mean_high"] = mean_of(quality(x, y), clusters, 0.05, 0)
    ends = np.array([(found[f"{name}_low"], found[f"{name}_high"]) for name in NAMES])
    values = np.array([[true[name]] for name in NAMES])
    return 100 * ((ends[:, 0] <= values) & (values <= ends[:, 1])).mean(axis=1)


def main(repeats=10_000):
    rng, cells = np.random.default_rng(2024), {}
    for tails, freedom in TAILS.items():
        rows = []
        for design in DESIGNS:
            found = np.array([coverage(design, t, freedom, repeats, rng) for t in TOOLS.values()])
            places = product([tails], [design], TOOLS, NAMES)
            cells |= dict(zip(places, found.ravel(), strict=True))
            rows.append([design, *(f"{own.min():.0f}-{own.max():.0f}" for own in found.T)])
        print(f"Errors: {tails}\n")
        print_table([*HEADINGS, *(f"`{name}`" for name in NAMES)], rows)
    outside = [[*place, f"{value:.1f}"] for place, value in cells.items() if not 92 <= value <= 98]
    print(f"{len(cells) - len(outside)} of {len(cells)} are within 92 to 98 %. The others:\n")
    print_table(["errors", *HEADINGS, "tool", "interval", "%"], outside)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
