"""What one tool measured in a suite, by group, and the form of a question's answer."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.benchmarking.suites import OF_ACCURACY, RETEST
from knownbrain.benchmarking.verdicts import Departure, Estimate, mean_estimate, slope_estimate
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.scoring.names import change_of, measure_of
from knownbrain.scoring.options import Power
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.sections import Section
from knownbrain.scoring.structures import region_key
from knownbrain.scoring.tables import grouped

#: Gain, offset, asymmetry, intransitivity, leak, and the seven factors of robustness.
FAULTS = 12
#: The part by which a slope may miss 1, and that of a focal loss which may leak.
RELATIVE_MARGIN = 0.05
_LEADING = ("brain", "gm", "cortex", "hippocampus", "wm")


@dataclass(frozen=True)
class Scale:
    """How a measure is shown, and the false change that is too small to be a fault."""

    title: str
    symbol: str
    scale: float
    margin: float

    def shown(self, value: float) -> str:
        return f"{round(self.scale * value, 2 if self.scale > 1 else 3) + 0:g} {self.symbol}"

    def columns(self, name: str, estimate: Estimate, alpha: float) -> dict[str, float]:
        low, high = (self.scale * end for end in estimate.interval(alpha))
        return {name: self.scale * estimate.value, f"{name}_low": low, f"{name}_high": high}


# Each margin is about a fifth of what a healthy old brain loses in a year.
UNITS = {
    "volume_loss": Scale("volume loss", "%", 100, 0.001),
    "thinning_mm": Scale("thinning", "mm", 1, 0.002),
}


@dataclass(frozen=True, eq=False)
class Evidence:
    """`every` has the tool's values of one measure in all regions, and `region` is judged."""

    tool: str
    region: str
    measure: str
    every: Sequence[Pair]
    groups: Mapping[str, str]  # by subject
    power: Power

    @property
    def unit(self) -> Scale:
        return UNITS[self.measure]

    @property
    def alpha(self) -> float:
        return self.power.alpha

    @property
    def level(self) -> float:
        """For each fault, so that a tool without any is convicted with a chance of alpha."""
        return self.alpha / FAULTS

    @property
    def who(self) -> dict[str, str]:
        return {"tool": self.tool, "region": self.region}

    @cached_property
    def by_region(self) -> dict[str, list[Pair]]:
        return grouped(self.every, lambda pair: pair.region)

    def in_region(self, region: str) -> "Evidence":
        return replace(self, region=region, every=self.by_region[region])

    def pairs(self, *groups: str) -> list[Pair]:
        """The changes since the baseline that the tool gave in these groups."""
        return [
            pair
            for pair in self.by_region[self.region]
            if not pair.start and self.groups[pair.subject] in groups and np.isfinite(pair.measured)
        ]

    def count(self, group: str) -> int:
        return sum(own == group for own in self.groups.values())

    def values(self, *groups: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """True changes, measured ones, and their subjects."""
        pairs = self.pairs(*groups)
        true, measured = np.array([(p.true, p.measured) for p in pairs], float).reshape(-1, 2).T
        return true, measured, np.array([pair.subject for pair in pairs], str)

    @cached_property
    def slope(self) -> Estimate:
        return slope_estimate(*self.values(*OF_ACCURACY))

    def errors(self, group: str) -> np.ndarray:
        """What the tool's gain does not account for."""
        true, measured, _ = self.values(group)
        return measured - np.nan_to_num(self.slope.value, nan=1) * true

    @cached_property
    def offset(self) -> Estimate:
        return mean_estimate(self.errors(RETEST))

    def departure(self, group: str) -> Departure:
        return Departure(self.errors(group), self.errors(RETEST))


def judged_measure(name: str | None) -> str:
    """The change that a tool's measure stands for."""
    with blame(spelled("--measure")):
        if (change := change_of(measure_of(name or "volume")[0])) not in UNITS:
            raise InputError(f"The suites have no truth for {name}. Give a volume or a thickness.")
    return change


def evidence_of(
    pairs: Sequence[Pair],
    groups: Mapping[str, str],
    region: str | None,
    power: Power,
    first: str = "volume_loss",
) -> Iterator[Evidence]:
    """One for each tool that gave a change of volume or thickness. Of both, `first` is judged."""
    usable = [pair for pair in pairs if pair.measure in UNITS]
    for tool, own in grouped(usable, lambda pair: pair.tool).items():
        keys = dict.fromkeys((p.region, p.measure) for p in own if np.isfinite(p.measured))
        if keys:
            name, measure = _judged(tool, [k for k in keys if k[1] == first] or keys, region)
            yield Evidence(
                tool, name, measure, [p for p in own if p.measure == measure], groups, power
            )


def _judged(tool: str, keys: Collection[tuple[str, str]], region: str | None) -> tuple[str, str]:
    for wanted in [region] if region else _LEADING:
        if found := [key for key in keys if region_key(key[0]) == region_key(wanted)]:
            return found[0]
    if region:
        raise InputError(
            f"{tool} gave no change in '{region}' that has a ground truth. Give "
            f"{spelled('--region').replace('regions', 'region')} as one of: "
            f"{some([name for name, _ in keys])}."
        )
    return next(iter(keys))


@dataclass(frozen=True)
class Reply:
    """To one question. `verdicts` are by tool and fault."""

    section: Section
    verdicts: Mapping[tuple[str, str], str] = field(default_factory=dict)


def headings(tools: Sequence[Evidence], **titles: str) -> dict[str, str]:
    """A table's columns. In a title, {u} is the unit, and a closing + adds an interval's ends."""
    symbol = " or ".join(dict.fromkeys(own.unit.symbol for own in tools))
    columns = {"tool": "Tool", "region": "Region"}
    for name, title in titles.items():
        columns[name] = title.removesuffix("+").format(u=symbol)
        columns |= {f"{name}_{end}": "" for end in ("low", "high") if title.endswith("+")}
    return columns
