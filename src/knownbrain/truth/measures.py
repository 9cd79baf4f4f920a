"""What is measured: each quantity's name and unit, and how to find it in two anatomies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from pkgutil import resolve_name
from typing import Any

#: The unit of a relative change. It is stored as 0.04, and shown as 4 %.
RELATIVE = "fraction"
_RECORDED = ("unit", "title", "positive", "negative")


@dataclass(frozen=True)
class Measure:
    """A quantity of the ground truth. Reports, summaries and scores go by it.

    Args:
        name: As the column `measure` of the truth and of a tool's table has it.
        unit: Such as `"mm"`, or `"fraction"` for a relative change.
        function: Takes the baseline's `Anatomy` and a later one, and gives the value for each
            region as a dict, or whole rows as `Truth`. It must measure the anatomy that is
            written, and never repeat what was asked for.
        title: What a table or an axis calls it.
        positive: The word for a value above 0, as in "4.00 % loss". An amount has none.
        negative: The word for one below 0.
        at_baseline: Whether it is also taken of the baseline itself.

    Examples:
        >>> def shift(before, after):
        ...     return {"brain": abs(after.forward.data).max()}
        >>> kb.Measure("shift_mm", "mm", shift).in_words(0.25)
        '0.2500 mm more'
    """

    name: str
    unit: str
    function: Callable[[Any, Any], Any] | None = None
    _: KW_ONLY
    title: str = ""
    positive: str = "more"
    negative: str = "less"
    at_baseline: bool = False

    @property
    def record(self) -> dict[str, str]:
        """What the manifest keeps of it."""
        return {name: getattr(self, name) for name in _RECORDED}

    def in_words(self, value: float) -> str:
        """A value with its unit and direction, so that there is no sign to misread."""
        if not self.positive:  # an amount
            return f"{value:.4f} {self.unit}" if self.unit else f"{value:g}"
        if abs(value) < 5e-5:
            return "no change"
        size = (
            f"{100 * abs(value):.2f} %"
            if self.unit == RELATIVE
            else f"{abs(value):.4f} {self.unit}"
        )
        return f"{size} {self.positive if value > 0 else self.negative}"


def _imported_late(place: str) -> Callable[[Any, Any], Any]:
    """`--help` imports the measures with the changes, and must not wait for NumPy."""
    return lambda before, after: resolve_name(f"knownbrain.truth.{place}")(before, after)


_tensors = _imported_late("diffusion:tensor_changes")  # gives both measures, region by region
VOLUME = Measure(
    "volume_loss",
    RELATIVE,
    _imported_late("volume:volume_losses"),
    title="volume loss",
    positive="loss",
    negative="growth",
)
THICKNESS = Measure(
    "thinning_mm",
    "mm",
    _imported_late("thickness:thinning"),
    title="cortical thinning",
    positive="thinner",
    negative="thicker",
    at_baseline=True,
)
FA, MD = (
    Measure(
        f"{name.lower()}_change",
        RELATIVE,
        _tensors,
        title=f"change of {name}",
        positive="higher",
        negative="lower",
        at_baseline=True,
    )
    for name in ("FA", "MD")
)
#: The region of all white-matter lesions together.
LESIONS = "lesions"
_lesions = _imported_late("lesions:lesion_volumes")
NEW_LESION_VOLUME, NEW_LESION_COUNT, LESION_VOLUME = OF_LESIONS = tuple(
    Measure(name, unit, _lesions, title=title, positive="", at_baseline=True)
    for name, unit, title in (
        ("new_lesion_ml", "mL", "new lesion volume"),
        ("new_lesion_count", "", "new lesions"),
        ("lesion_ml", "mL", "lesion volume"),
    )
)
#: Taken of every anatomy that has what they need.
STANDARD = (THICKNESS, VOLUME, FA, MD)


def measures_of(manifest: Mapping[str, Any], names: Iterable[str]) -> dict[str, Measure]:
    """The measures with these names, as a result's manifest describes them."""
    known = {measure.name: measure for measure in STANDARD}
    for name, record in manifest.get("measures", {}).items():
        known.setdefault(name, Measure(name, **{key: record[key] for key in _RECORDED}))
    return {name: known.get(name) or Measure(name, "") for name in names}
