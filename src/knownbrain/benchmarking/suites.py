"""The standard studies. Any change to what `study_text` gives needs a new version of its suite."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

RETEST, CONTROLS, PATIENTS, SEVERE = "retest", "controls", "patients", "severe"
#: The groups with a uniform loss, or none, and the usual scanner.
OF_ACCURACY = (RETEST, CONTROLS, PATIENTS, SEVERE)
#: The fraction that a region loses while all other tissue is spared.
FOCAL_LOSSES = {"gm": 0.05, "hippocampus": 0.15}


@dataclass(frozen=True)
class Stress:
    """One level of one thing that can mislead a tool, in subjects whose brain loses nothing."""

    factor: str
    level: str
    scanner: Mapping[str, Any] = field(default_factory=dict)
    keys: Mapping[str, Any] = field(default_factory=dict)  # further ones of its group

    @property
    def group(self) -> str:
        return f"{self.factor} {self.level.split()[0]}"


@dataclass(frozen=True)
class Suite:
    """Rates and noise are in percent. Every group but `retest` has `heads` subjects."""

    name: str
    version: int
    voxel_mm: float
    heads: int
    noise: float
    retests: int
    rates: Mapping[str, Sequence[float]]  # of the whole brain in a year, by group
    levels: Mapping[str, Sequence[float]]  # rising, by factor
    lesion_ml: float = 0.2  # the median
    margin: float = 0.15  # around the brain, over its length: skull, scalp, and room to move

    @property
    def stresses(self) -> list[Stress]:
        return [self._stress(factor, n) for factor, own in self.levels.items() for n in own]

    def _stress(self, factor: str, size: float) -> Stress:
        percent, moved = f"{size:g} %", f"{size:g} mm, {size:g}°"
        # In both scans alike, what noise and motion do to a volume would cancel.
        levels: dict[str, Any] = {
            "noise": (percent, {"noise": f"{size:g}%", "baseline_noise": f"{self.noise:g}%"}),
            "bias field": (percent, {"bias": f"{size:g}%"}),
            "motion": (moved, {"motion": [size, size], "baseline_motion": [0, 0]}),
            "position": (moved, {"reposition": [size, size]}),
            "contrast": (percent, {"contrast": f"{size:g}%"}),
            "slice thickness": (f"{size:g} mm", {"voxel_size": [*[self.voxel_mm] * 2, size]}),
            "lesions": (f"{size:g} new", {}, {"lesions": size, "lesion_size": self.lesion_ml}),
        }
        return Stress(factor, *levels[factor])

    def groups(self, foci: Sequence[str]) -> list[dict[str, Any]]:
        """As a study file has them, but for their baselines. `foci` are keys of `FOCAL_LOSSES`."""
        groups: list[dict[str, Any]] = [{"name": RETEST, "count": self.retests}]
        for name, rates in self.rates.items():
            times = [1] if name == CONTROLS else [1, 2]
            groups += [{"name": name, "times": times, "rates": {"brain": [f"{n}%" for n in rates]}}]
        groups += [{"name": focal(own), "rates": {own: FOCAL_LOSSES[own]}} for own in foci]
        groups += [{"name": s.group, "scanner": s.scanner, **s.keys} for s in self.stresses]
        # Every size is stated, so that a later change of the preset leaves the suite as it is.
        usual = {"preset": "retest", "noise": f"{self.noise:g}%", "bias": "10%"}
        scanner = usual | {"reposition": [2, 2]}
        common = {"count": self.heads, "times": [1], "render": "partial-volume"}
        return [
            {"name": own["name"]} | common | own | {"scanner": scanner | own.get("scanner", {})}
            for own in groups
        ]


SUITES = {
    "quick": Suite(
        name="quick",
        version=1,
        voxel_mm=2,
        heads=3,
        noise=2,
        retests=9,
        rates={CONTROLS: (0.25, 0.5, 0.75), PATIENTS: (1, 2, 3), SEVERE: (5,)},
        levels={
            "noise": (6,),
            "bias field": (40,),
            "motion": (3,),
            "position": (8,),
            "contrast": (20,),
            "slice thickness": (5,),
            "lesions": (20,),
        },
    ),
    "standard": Suite(
        name="standard",
        version=1,
        voxel_mm=1,
        heads=6,
        noise=3,
        retests=18,
        rates={
            CONTROLS: (0.15, 0.325, 0.45, 0.55, 0.675, 0.85),
            PATIENTS: (0.6, 1.3, 1.8, 2.2, 2.7, 3.4),
            SEVERE: (5,),
        },
        levels={
            "noise": (6, 9),
            "bias field": (20, 40),
            "motion": (1, 3),
            "position": (4, 8),
            "contrast": (10, 20),
            "slice thickness": (3, 5),
            "lesions": (10, 40),
        },
    ),
}


def focal(region: str) -> str:
    """The name of the group in which only this region loses volume."""
    return f"only {region}"


def study_text(
    suite: Suite, baselines: Sequence[Mapping[str, Any]], foci: Sequence[str], seed: int
) -> str:
    """The study file. Subjects take the baselines in turn, and each group starts with another."""
    lines = [f"# The {suite.name} suite of `knownbrain benchmark`, version {suite.version}."]
    lines += [f"seed = {seed}", "blind = false"]
    for n, group in enumerate(suite.groups(foci)):
        first = n % len(baselines)
        lines += ["", "[[groups]]", *(f"{key} = {_toml(value)}" for key, value in group.items())]
        turned = (*baselines[first:], *baselines[:first])
        lines += ["baselines = [", *(f"  {_toml(own)}," for own in turned), "]"]
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(own)}" for key, own in value.items()) + " }"
    return json.dumps(value)
