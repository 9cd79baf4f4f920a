"""The scores, and their folder."""

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.core.errors import InputError
from knownbrain.formats.vertex_data import load_values, save_values
from knownbrain.reports.figures import paper_style, printed
from knownbrain.results.folder import result_folder
from knownbrain.results.frames import as_dataframe, as_html
from knownbrain.results.manifest import read_manifest, write_manifest
from knownbrain.results.outputs import Output
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.names import file_name
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.report import leading, page_of, scatter_figure
from knownbrain.scoring.sections import Section
from knownbrain.scoring.structures import region_key
from knownbrain.scoring.surfaces import TMap
from knownbrain.scoring.tables import (
    COMPARISON_COLUMNS,
    QUALITY_COLUMNS,
    SCORE_COLUMNS,
    Quality,
    Row,
)
from knownbrain.truth.table import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MOST_SHOWN = 12
_COLUMNS = {
    "scores": SCORE_COLUMNS,
    "quality": QUALITY_COLUMNS,
    "comparisons": COMPARISON_COLUMNS,
    "values": tuple(own.name for own in fields(Pair)),
    "quality_values": tuple(own.name for own in fields(Quality)),
}
_NAMES = ("tool", "other", "scan", "subject", "region")  # which may be any text, also n/a
_TYPES = dict.fromkeys(("n", "missing", "subjects", "baselines", "n_per_arm", "label"), int)
_READERS: dict[str, Callable[[str], Any]] = {
    "str": lambda text: text.removeprefix("'"),
    "float": float,
    "int": int,
    "bool": lambda text: text == "True",
}
_T_MAP = re.compile(r"([lr]h)\.t_([\w+-]+)_(\d+)\.shape\.gii")


class ScoreRows(list[Row]):
    """A list of dicts, one for each row of a scorecard's table."""

    def __init__(self, rows: Iterable[Row] = (), columns: Sequence[str] | None = None) -> None:
        super().__init__(rows)
        self._columns = columns

    def to_dataframe(self) -> "DataFrame":
        """With the columns of its file, and NaN for what the data cannot tell."""
        return as_dataframe(self, self._columns)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Scorecard(Output):
    """How well tools found the true change. `score` makes one, and `load_result` reads one back.

    Each table is a list of dicts with the columns of its file, and has `to_dataframe()`. What the
    data cannot tell is None. Errors are measured minus true, in the unit of the row's measure:
    a fraction for `volume_loss`, `fa_change` and `md_change`, and mm for `thinning_mm`.

    Attributes:
        scores: For each tool, region and measure of change: `n`, `bias`, `mae`, `slope`, `r2` and
            more, with confidence intervals. A perfect tool has a slope of 1 and no bias.
        quality: The mean Dice, field error and the like, of labels, displacement fields, lesion
            masks and images.
        comparisons: Wilcoxon tests between each two tools.
        sections: The answers to further questions, each with a `name`, `sentences` and `rows`.
        manifest: The options, the inputs' checksums, the notices and the measures' units.

    Examples:
        >>> card = kb.score("out", measured={"true": "out/01/forward.nii.gz"})
        >>> card
        <Scorecard of true: ... scores of volume_loss, 5 of quality>
        >>> quality = card.quality.to_dataframe().set_index("measure")
        >>> float(quality.loc["field_error_mm", "mean"])
        0.0
        >>> (card.save("scores", report=False) / "scores.tsv").is_file()
        True
    """

    scores: ScoreRows
    quality: ScoreRows
    comparisons: ScoreRows
    manifest: Mapping[str, Any]
    sections: Sequence[Section] = ()
    _pairs: Sequence[Pair]
    _qualities: Sequence[Quality]
    _maps: Sequence[TMap]
    _dataset: Dataset

    def __post_init__(self) -> None:
        for name in ("scores", "quality", "comparisons"):
            object.__setattr__(self, name, ScoreRows(getattr(self, name), _COLUMNS[name]))
        if len({own.name for own in self.sections}) < len(self.sections):
            raise InputError("Two sections have the same name. Give each its own.")

    def __repr__(self) -> str:
        tools = [row["tool"] for row in (*self.scores, *self.quality)]
        tools = list(dict.fromkeys([*tools, *(own.tool for own in self._maps)]))
        measures = list(dict.fromkeys(filter(None, (row["measure"] for row in self.scores))))
        count = f"{len(self.scores):,} score" + "s" * (len(self.scores) != 1)
        parts = [f"{count} of {some(measures, 4)}" if measures else count]
        parts += [f"{len(self.quality):,} of quality"] * bool(self.quality)
        parts += [f"{len(self._maps):,} t-maps"] * bool(self._maps)
        return f"<Scorecard of {some(tools, 4)}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        first = leading(self)
        rows = [r for key in first for r in self.scores if (r["region"], r["measure"]) == key]
        numbers = ("n", "bias", "mae", "slope", "r2") if rows else ("n", "mean")
        names = ("tool", "region", "measure", *numbers)
        cells = [[_shown(row[name]) for name in names] for row in rows or self.quality]
        return as_html(self, [names, *cells[:_MOST_SHOWN]], self.notices)

    def to_dataframe(self) -> "DataFrame":
        """The table `scores`, with a row for each tool, region and measure."""
        return self.scores.to_dataframe()

    def plot(self, region: str | None = None, measure: str | None = None) -> "Figure":
        """Plot measured against true change, and beside it the Bland-Altman plot.

        Args:
            region: One of the scores'. By default, the brain and the regions that were changed.
            measure: One of the scores'. By default, each.

        Returns:
            A Matplotlib figure, with a row of two plots for each region and measure.

        Raises:
            InputError: No tool gave a change for them.

        Examples:
            >>> card = kb.score("out", measured="out/01/forward.nii.gz")
            >>> len(card.plot("hippocampus").axes)
            2
        """
        keys = list(dict.fromkeys((r["region"], r["measure"]) for r in self.scores if r["measure"]))
        keys = [key for key in keys if measure in (None, key[1])]
        if region is not None:
            return scatter_figure(self, [k for k in keys if region_key(k[0]) == region_key(region)])
        return scatter_figure(self, [key for key in leading(self) if key in keys] or keys[:1])

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> Path:
        """Write the tables, the t-maps and the manifest, whole or not at all.

        Args:
            folder: A new or empty one.
            force: Replace an earlier output there.
            report: Whether to write report.html too.

        Returns:
            The folder's absolute path.

        Raises:
            InputError: The folder holds other files, or cannot be made.
        """
        values = ([vars(own) for own in part] for part in (self._pairs, self._qualities))
        tables = (self.scores, self.quality, self.comparisons, *values)
        maps = {f"{m.side}.t_{file_name(m.tool)}_{m.session:02d}.shape.gii": m for m in self._maps}
        with result_folder(folder, self.manifest, force=force) as draft:
            for (name, header), rows in zip(_COLUMNS.items(), tables, strict=True):
                if rows or name == "scores":
                    _write_rows(draft / f"{name}.tsv", header, rows)
            for section in (own for own in self.sections if own.rows):
                _write_rows(draft / f"{section.name}.tsv", list(section.columns), section.rows)
                section.table().save(draft / "tables")
            for name, own in maps.items():
                save_values(own.t, draft / name)
            if report:
                figures = {}
                for part in (own for own in self.sections if own.draw and own.rows):
                    with paper_style():
                        figures[part.name] = printed(part.name, part.caption, part.draw(part.rows))  # type: ignore[misc]
                    figures[part.name].save(draft / "figures")
                (draft / "report.html").write_text(page_of(self, figures), "utf-8", "replace")
            record: dict[str, Any] = {
                "t_maps": {
                    name: {"tool": m.tool, "subjects": m.subjects} for name, m in maps.items()
                },
                "sections": [own.record for own in self.sections],
                "files": sorted(
                    p.relative_to(draft).as_posix() for p in draft.rglob("*") if p.is_file()
                ),
            }
            if not (any(row["n"] for row in self.scores) or self._qualities or self._maps):
                record["is_empty"] = True  # the next run may replace it without --force
            write_manifest({**self.manifest, **record}, draft)
        return Path(folder).expanduser().resolve()


def _write_rows(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    write_table(path, columns, ([_short(row[column]) for column in columns] for row in rows))


def _shown(value: Any) -> Any:
    return "n/a" if value is None else f"{value:.4g}" if isinstance(value, float) else value


def _short(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return round(float(f"{value:.8g}"), 14) + 0.0 if np.isfinite(value) else None


def load_scorecard(folder: str | os.PathLike[str]) -> Scorecard:
    """Read a folder that `Scorecard.save` wrote. Its numbers have eight significant digits.

    Raises:
        InputError: It holds no scores, or one of its files is missing or damaged.
    """
    path = Path(folder).expanduser().absolute()
    manifest = read_manifest(path)
    if "scores.tsv" not in manifest["files"]:
        raise InputError(f"{folder}: It holds no scores. Name a folder of `knownbrain score`.")
    scores, quality, comparisons, pairs, qualities = (
        ScoreRows(
            _read_rows(file, columns)
            if (file := path / f"{name}.tsv").name in manifest["files"]
            else ()
        )
        for name, columns in _COLUMNS.items()
    )
    return Scorecard(
        scores=scores,
        quality=quality,
        comparisons=comparisons,
        manifest=manifest,
        sections=[_read_section(path, own, manifest) for own in manifest.get("sections", ())],
        _pairs=[Pair(**_with_nan(row, "measured")) for row in pairs],
        _qualities=[Quality(**_with_nan(row, "value")) for row in qualities],
        _maps=list(_read_t_maps(path, manifest)),
        _dataset=Dataset.reopened(manifest),
    )


def _read_section(folder: Path, record: Mapping[str, Any], manifest: Mapping[str, Any]) -> Section:
    def value(column: str, text: str) -> Any:
        if (kind := record["types"][column]) == "str" and column in _NAMES:
            return text.removeprefix("'")
        return None if text == "n/a" else _READERS[kind](text)

    file, columns = folder / f"{record['name']}.tsv", list(record["columns"])
    rows = _read_rows(file, columns, value) if file.name in manifest["files"] else []
    return Section.from_record(record, rows)


def _read_rows(
    path: Path, columns: Sequence[str], value: Callable[[str, str], Any] | None = None
) -> list[Row]:
    """A column that an earlier version did not write is None."""
    value = value or _value
    with (
        suppress(OSError, ValueError, TypeError, AttributeError, csv.Error),
        path.open(encoding="utf-8-sig", newline="") as file,
    ):
        reader = csv.DictReader(file, delimiter="\t")
        if set(columns[:5]) <= set(reader.fieldnames or ()):
            return [{name: value(name, row.get(name, "n/a")) for name in columns} for row in reader]
    raise InputError(
        f"{path}: It is missing, or not as knownbrain wrote it. Restore it, or score again."
    )


def _value(column: str, text: str) -> Any:
    if text == "n/a" and column not in _NAMES:
        return None
    if column in (*_NAMES, "measure", "over"):
        return text.removeprefix("'")
    return _TYPES.get(column, float)(text)


def _with_nan(row: Row, column: str) -> Row:
    return row | {column: np.nan} if row[column] is None else row


def _read_t_maps(folder: Path, manifest: Mapping[str, Any]) -> Iterator[TMap]:
    for match in filter(None, map(_T_MAP.fullmatch, manifest["files"])):
        own = manifest.get("t_maps", {}).get(match[0], {"tool": match[2], "subjects": 0})
        t = load_values(folder / match[0]).astype(np.float32)
        yield TMap(own["tool"], match[1], int(match[3]), own["subjects"], t)
