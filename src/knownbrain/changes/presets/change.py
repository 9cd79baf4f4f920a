"""A preset's rates and a total for the brain, which fill in around the rates that a user names."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knownbrain.changes.atrophy.change import Atrophy
from knownbrain.changes.base import Change, PreparedChange, Step
from knownbrain.changes.presets.names import NAMES, SPELLINGS, name_or_file
from knownbrain.changes.thinning.change import Thinning, ThinningSeries
from knownbrain.core.errors import InputError
from knownbrain.core.options import FRACTION, NUMBER, SWITCH, Heading, Kind, number, option
from knownbrain.core.spelling import spelled

if TYPE_CHECKING:
    from knownbrain.anatomy.anatomy import Anatomy

_of_a_preset = partial(option, needs="--preset")


def _percent(given: Any) -> float:
    return number(given.replace("%", "") if isinstance(given, str) else given)


@dataclass(frozen=True, eq=False)
class _FillingIn(PreparedChange):
    order = Atrophy.order

    def joined(self, later: Change) -> Change:
        raise InputError(f"There are two of {type(self).__name__}, and a brain has one. Give one.")

    def combined(self, changes: Sequence[Change]) -> Sequence[Change]:
        parts = {kind: next((c for c in changes if type(c) is kind), None) for kind in _PARTS}
        others = (change for change in changes if type(change) not in _PARTS)
        regions = [TemplateRegions()] if parts[Preset] else []
        return [*regions, Progression(*parts.values()), *others]  # type: ignore[arg-type]

    def apply(self, anatomy: "Anatomy", time: float, rng: Any) -> "Anatomy":
        for change in self.combined([self]):
            anatomy = change.apply(anatomy, time, rng)
        return anatomy


@dataclass(frozen=True, eq=False)
class Preset(_FillingIn):
    """The yearly regional atrophy of a disease. The cortex thins, or without surfaces shrinks.

    The rates of an `Atrophy` and the depths of a `Thinning` beside it override it. Without labels,
    the regions are carried over from a template. `knownbrain preset NAME` prints its numbers.

    Examples:
        >>> kb.Preset("Alzheimer", slowing="25%").name
        'alzheimer'
    """

    heading = Heading.PRESET

    name: Any = option(
        Kind("NAME", name_or_file, is_file=True, names=(*NAMES, *SPELLINGS)),
        f"The yearly regional atrophy of a condition: {', '.join(NAMES)}, or a file of your own, "
        "such as an edited copy from `knownbrain preset`. Other rates override it.",
        flag="--preset",
        heading=Heading.MAIN,
        required=True,
    )
    _: KW_ONLY
    severity: float = _of_a_preset(
        NUMBER, "A factor for all the rates of a preset.", default=1.0, low=0, high=5
    )
    acceleration: Any = _of_a_preset(
        FRACTION,
        "By how much of their first value a preset's rates rise in each year.",
        default="0%",
        unit="%",
        low=0,
        high=1,
    )
    slowing: Any = _of_a_preset(
        FRACTION,
        "A treatment's effect: by how much it slows the excess of a preset's rates over ageing.",
        default="0%",
        unit="%",
        low=0,
        high=1,
    )
    individual: bool = _of_a_preset(
        SWITCH,
        "Give one person's rates in the place of a preset's means, with a severity, regional "
        "scatter and asymmetry that the seed decides. Studies do so unless told not to.",
        default=False,
    )

    def files(self) -> dict[str, Any]:
        return {"preset": self.name} if isinstance(self.name, Path) else {}


@dataclass(frozen=True, eq=False)
class BrainVolumeChange(_FillingIn):
    """The percentage brain volume change (PBVC), with SIENA's sign: -0.5 is a loss of 0.5 %.

    Tissue without a rate of its own makes up the rest, or else a `Preset` is scaled to it.

    Examples:
        >>> anatomy = kb.load_anatomy("T1.mgz", seg="aparc+aseg.mgz")
        >>> changes = [kb.Atrophy({"hippocampus": "5%"}), kb.BrainVolumeChange(-0.5)]
        >>> truth = kb.simulate(anatomy, changes, scanner="none").truth
        >>> [(row.region, round(row.achieved, 3)) for row in truth[:2]]
        [('hippocampus', 0.05), ('brain', 0.005)]
    """

    pbvc: float = option(
        replace(NUMBER, read=_percent),
        "The whole brain's change of volume in each unit of time, in percent and with SIENA's "
        "sign: -0.5 is a loss. Tissue without a rate makes up the rest, or a preset is scaled to "
        "it.",
        metavar="-0.5",
        low=-30,
        high=30,
        required=True,
    )


_PARTS = (Preset, BrainVolumeChange, Atrophy, Thinning)


@dataclass(frozen=True, eq=False)
class TemplateRegions(PreparedChange):
    """Gives a head without labels the regions that a preset needs."""

    order = -1  # before a synthetic subject is made from it
    needs_labels = True

    def baseline(self, anatomy: "Anatomy", times: Sequence[float], seed: int) -> "Anatomy":
        if not (head := anatomy.structural) or head.labelling or head.template:
            return anatomy
        from knownbrain.changes.presets.labelling import with_template_regions

        labelled, fit = head.once(TemplateRegions, lambda: with_template_regions(head))
        return replace(anatomy, structural=labelled, summary={**anatomy.summary, "atlas_fit": fit})


@dataclass(frozen=True, eq=False)
class Progression(PreparedChange):
    """All that takes volume from a brain, as one change, since each part depends on the others."""

    order = Atrophy.order
    needs_labels = True

    preset: Preset | None
    total: BrainVolumeChange | None
    atrophy: Atrophy | None
    thinning: Thinning | None

    def files(self) -> dict[str, Any]:
        parts = filter(None, (self.preset, self.atrophy, self.thinning))
        return {role: file for part in parts for role, file in part.files().items()}

    def check(self, anatomy: "Anatomy", changes: Sequence[Change], times: Sequence[float]) -> None:
        from knownbrain.changes.presets.files import read_preset

        own = spelled("--preset" if self.preset else "--pbvc")
        if self.atrophy and self.atrophy.scaled:
            raise InputError(f"A scaled field is the whole change. Leave out {own}.")
        if any(isinstance(change, ThinningSeries) for change in changes):
            raise InputError(f"Levels of thinning do not go with {own}. Give {spelled('--thin')}.")
        if self.thinning:
            self.thinning.check(anatomy, changes, times)
        if self.preset:
            read_preset(self.preset.name)
            if min(times) < 0:
                raise InputError(f"A preset starts at 0. Give {spelled('--times')} of 0 or more.")
        elif self.atrophy and self.atrophy.rates:
            self.atrophy.check(anatomy, changes, times)

    def baseline(self, anatomy: "Anatomy", times: Sequence[float], seed: int) -> "Anatomy":
        return self.atrophy.baseline(anatomy, times, seed) if self.atrophy else anatomy

    def prepare(self, baseline: "Anatomy", times: Sequence[float]) -> Step:
        from knownbrain.changes.presets.progressing import ProgressionSeries

        return ProgressionSeries(self, baseline, times)
