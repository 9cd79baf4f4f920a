"""White-matter lesions: new ones, and those of the baseline, which may grow or shrink."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

from knownbrain.changes.base import Change, PreparedChange, Step
from knownbrain.core.errors import InputError
from knownbrain.core.options import FRACTION, NUMBER, Heading, option
from knownbrain.core.spelling import spelled
from knownbrain.core.text import parse_fraction
from knownbrain.truth.measures import OF_LESIONS

if TYPE_CHECKING:
    from knownbrain.anatomy.anatomy import Anatomy

MAX_LESIONS = 2000


@dataclass(frozen=True, eq=False)
class Lesions(PreparedChange):
    """White-matter lesions, as in multiple sclerosis or old age.

    They change the intensity of white matter in every contrast, and neither its volume nor its
    labels: they count as brain. Each scan gains their partial volumes as `lesion`. The lesions
    that the scan already has are given to `load_anatomy` as `lesion_mask`.

    Examples:
        >>> anatomy = kb.load_anatomy(subject="bert")
        >>> truth = kb.simulate(anatomy, [kb.Lesions(1)], times=[1, 2], scanner="none").truth
        >>> [row.achieved for row in truth if row.measure == "new_lesion_count"]
        [1.0, 2.0]
    """

    heading = Heading.LESIONS
    measures = OF_LESIONS
    order = 3.5
    needs_labels = True

    count: float = option(
        NUMBER,
        "How many new, separate white-matter lesions appear in each unit of time.",
        default=0.0,
        flag="--lesions",
        metavar="COUNT",
        low=0,
        high=MAX_LESIONS,
        heading=Heading.MAIN,
    )
    _: KW_ONLY
    at_baseline: float = option(
        NUMBER,
        "How many separate lesions are added to the baseline too.",
        default=0.0,
        flag="--baseline-lesions",
        metavar="COUNT",
        low=0,
        high=MAX_LESIONS,
    )
    confluent: float = option(
        NUMBER,
        "The volume of the confluent periventricular lesions of old age that are added to the "
        "baseline.",
        default=0.0,
        flag="--confluent-lesions",
        unit="mL",
        low=0,
        high=100,
    )
    growth: Any = option(
        FRACTION,
        "By how much the volume of each of the baseline's lesions grows in each unit of time. "
        "Below 0 they shrink.",
        default="0%",
        flag="--lesion-growth",
        unit="%",
        above=-1,
        high=2,
    )
    size: float = option(
        NUMBER,
        "The median volume of a separate lesion.",
        default=0.05,
        flag="--lesion-size",
        unit="mL",
        low=0.01,
        high=2,
    )

    @property
    def _growth(self) -> float:
        return parse_fraction(str(self.growth))

    def joined(self, later: Change) -> Change:
        raise InputError("There are two of Lesions. Give all their options to one.")

    def check(self, anatomy: "Anatomy", changes: Sequence[Change], times: Sequence[float]) -> None:
        if min(times) < 0:
            raise InputError(f"Lesions start at 0. Give {spelled('--times')} of 0 or more.")
        if (total := self.at_baseline + self.count * max(times)) > MAX_LESIONS:
            raise InputError(
                f"That makes {total:,.0f} lesions by the last time, and a brain has room for "
                f"{MAX_LESIONS:,} at most. Give a lower {spelled('--lesions')}."
            )
        has_own = anatomy.structural and anatomy.structural.lesion_mask is not None
        if self._growth and not (has_own or self.at_baseline or self.confluent):
            raise InputError(
                f"{spelled('--lesion-growth')} is for lesions of the baseline, which has none. "
                f"Give {spelled('--lesion-mask')}, {spelled('--baseline-lesions')} or "
                f"{spelled('--confluent-lesions')}."
            )

    def baseline(self, anatomy: "Anatomy", times: Sequence[float], seed: int) -> "Anatomy":
        from knownbrain.changes.lesions.population import with_lesions

        return with_lesions(anatomy, self, self._growth, max(times), seed)

    def prepare(self, baseline: "Anatomy", times: Sequence[float]) -> Step:
        state = baseline.lesions
        assert state
        return lambda anatomy, time, rng: replace(anatomy, lesions=replace(state, time=time))
