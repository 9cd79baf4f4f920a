"""Which scores come first, and the unit that people read them in. `card` is a `Scorecard`."""

from dataclasses import dataclass
from math import ceil, isfinite, log10
from typing import Any

from knownbrain.reports.markup import Cell, estimate, number
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.tables import OVERALL, Row, grouped
from knownbrain.truth.measures import LESIONS, RELATIVE, STANDARD, measures_of

Key = tuple[str, str]  # a region and a measure
_MOST_LEADING = 8
_ERROR_OF = "absolute error of "


@dataclass(frozen=True)
class Unit:
    """How a measure is shown everywhere but in the .tsv files: a fraction is in percent."""

    title: str
    symbol: str = ""
    scale: int = 1
    decimals: int = 3

    def heading(self, text: str = "") -> str:
        return ", ".join(filter(None, (text or self.title, self.symbol)))

    def number(self, value: float | None) -> str:
        return number(self._scaled(value), self.decimals)

    def amount(self, value: float) -> str:
        return f"{self.number(value)} {self.symbol}".rstrip()

    def cell(self, *value_and_ends: float | None) -> Cell:
        value, low, high = map(self._scaled, value_and_ends)
        return estimate(value, low, high, self.decimals)

    def of(self, row: Row, column: str) -> Cell:
        return self.cell(row[column], row.get(f"{column}_low"), row.get(f"{column}_high"))

    def _scaled(self, value: float | None) -> float | None:
        return None if value is None else float(self.scale * value)


PURE = Unit("")
_OF_QUALITY = {
    "dice": Unit("Dice"),
    "label_overlap": Unit("Dice of the warped labels"),
    "surface_distance_mm": Unit("surface distance", "mm"),
    "field_error_mm": Unit("error of the field", "mm"),
    "field_error_95_mm": Unit("error of the field at the 95th percentile", "mm"),
    "jacobian_error": Unit("error of the Jacobian determinant", "%", 100),
    "folded_share": Unit("folded voxels", "%", 100),
    "sensitivity": Unit("sensitivity", "%", 100),
    "specificity": Unit("specificity", "%", 100),
    "false_positives": Unit("false positives in a scan"),
    "f1": Unit("F1"),
    "volume_error_ml": Unit("absolute error of the volume", "mL"),
    "median_absolute_error": Unit("median absolute error", "%", 100),
    "nrmse": Unit("NRMSE", "%", 100),
    "psnr": Unit("PSNR", "dB"),
    "ssim": Unit("SSIM"),
}


def units_of(card: Any) -> dict[str, Unit]:
    """By each measure of the scores, the quality and the comparisons."""
    units = {
        name: _OF_QUALITY.get(name) or Unit(name.replace("_", " "))
        for name in (row["measure"] for row in card.quality)
    }
    pairs = grouped(card._pairs, lambda pair: pair.measure)
    names = dict.fromkeys(row["measure"] for row in card.scores if row["measure"])
    for name, measure in measures_of(card.manifest, names).items():
        scale, symbol = (100, "%") if measure.unit == RELATIVE else (1, measure.unit)
        decimals = 3 if scale == 100 else 4
        if measure not in STANDARD:  # whose values may have any size
            size = scale * max((abs(pair.true) for pair in pairs[name]), default=0) or 1
            decimals = max(3, 3 - ceil(log10(size)))
        units[name] = own = Unit(measure.title or name, symbol, scale, decimals)
        units[_ERROR_OF + name] = Unit(_ERROR_OF + own.title, symbol, scale, decimals)
    return units


def leading(card: Any) -> list[Key]:
    """The regions and measures to show first: the brain, the named ones, and all together."""
    wanted = [
        "brain",
        *(name.casefold() for name in card.manifest["regions"]),
        "cortex",
        LESIONS,
        OVERALL,
    ]
    keys = list(
        dict.fromkeys((row["region"], row["measure"]) for row in card.scores if row["measure"])
    )
    named = sorted(
        (k for k in keys if k[0].casefold() in wanted), key=lambda k: wanted.index(k[0].casefold())
    )
    return (keys if len(keys) <= 4 and not named else named or keys)[:_MOST_LEADING]


def leading_scores(card: Any) -> list[Row]:
    rows = grouped(card.scores, lambda row: (row["region"], row["measure"]))
    return [row for key in leading(card) for row in rows[key]]


def leading_quality(card: Any) -> list[Row]:
    """The rows that are about a whole scan."""
    whole = ("brain", "all labels", "lesion", "the group's lesion", LESIONS, f"new {LESIONS}")
    return [row for row in card.quality if row["region"] in whole]


def answered(card: Any, row: Row) -> list[Pair]:
    """The values behind a row of the scores."""
    return [
        pair
        for pair in card._pairs
        if (pair.tool, pair.measure) == (row["tool"], row["measure"])
        and row["region"] in (pair.region, OVERALL)
        and isfinite(pair.measured)
    ]


def alpha_of(card: Any) -> float:
    return float(card.manifest["options"]["power"]["alpha"])


def confidence(card: Any) -> str:
    return f"{100 - 100 * alpha_of(card):g} %"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
