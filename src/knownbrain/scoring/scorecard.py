"""The scores, and their folder."""

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.core.errors import InputError
from knownbrain.formats.vertex_data import load_values, save_values
from knownbrain.results.folder import result_folder
from knownbrain.results.frames import as_dataframe, as_html
from knownbrain.results.manifest import read_manifest, write_manifest
from knownbrain.results.outputs import Output
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.methods import Methods
from knownbrain.scoring.names import file_name
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.paper_tables import all_tables, summary_rows
from knownbrain.scoring.references import bibtex
from knownbrain.scoring.report import write_report
from knownbrain.scoring.scatter import scatter_figure
from knownbrain.scoring.sections import Section
from knownbrain.scoring.shown import leading
from knownbrain.scoring.simulation import Simulation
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
    _pairs: Sequence[Pair]  # the changes since the baseline
    _other_pairs: Sequence[Pair] = ()  # those that have a `start`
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
        rows = next(iter(summary_rows(self)), [])
        return as_html(self, rows[: _MOST_SHOWN + 1], self.notices)

    @cached_property
    def _simulation(self) -> Simulation | None:
        """None for a scorecard of an earlier version whose scans are gone."""
        if record := self.manifest.get("simulation"):
            return Simulation(**record)
        return Simulation.of(self._dataset) if self._dataset.recipes else None

    def to_dataframe(self) -> "DataFrame":
        """The table `scores`, with a row for each tool, region and measure."""
        return self.scores.to_dataframe()

    def plot(
        self, region: str | None = None, measure: str | None = None, *, tool: str | None = None
    ) -> "Figure":
        """Plot measured against true change, and beside it the Bland-Altman plot.

        Args:
            region: One of the scores'. By default, the brain and the regions that were changed.
            measure: One of the scores'. By default, each.
            tool: One of the scores'. By default all, on the same axes.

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
        if region is None:
            keys = [key for key in leading(self) if key in keys] or keys[:1]
        else:
            keys = [key for key in keys if region_key(key[0]) == region_key(region)]
        return scatter_figure(self, keys, tool)

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> Path:
        """Write the scores and what a paper needs of them, whole or not at all.

        Args:
            folder: A new or empty one.
            force: Replace an earlier output there.
            report: Whether to write report.html and figures/ too, which take a few seconds.

        Returns:
            The folder's absolute path.

        Raises:
            InputError: The folder holds other files, or cannot be made.
        """
        values = (
            [vars(own) for own in part]
            for part in ([*self._pairs, *self._other_pairs], self._qualities)
        )
        tables = (self.scores, self.quality, self.comparisons, *values)
        maps = {f"{m.side}.t_{file_name(m.tool)}_{m.session:02d}.shape.gii": m for m in self._maps}
        with result_folder(folder, self.manifest, force=force) as draft:
            for (name, header), rows in zip(_COLUMNS.items(), tables, strict=True):
                if rows or name == "scores":
                    _write_rows(draft / f"{name}.tsv", header, rows)
            for section in (own for own in self.sections if own.rows):
                _write_rows(draft / f"{section.name}.tsv", list(section.columns), section.rows)
            for table in all_tables(self):
                table.save(draft / "tables")
            methods = Methods.of(self)
            (draft / "methods.md").write_text(methods.markdown(), "utf-8", "replace")
            (draft / "references.bib").write_text(bibtex(methods.references), "utf-8")
            for name, own in maps.items():
                save_values(own.t, draft / name)
            if report:
                write_report(self, draft)
            record: dict[str, Any] = {
                "t_maps": {
                    name: {"tool": m.tool, "subjects": m.subjects} for name, m in maps.items()
                },
                "simulation": self._simulation and vars(self._simulation),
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
        _pairs=[Pair(**_with_nan(row, "measured")) for row in pairs if not row["start"]],
        _other_pairs=[Pair(**row) for row in pairs if row["start"]],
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
    if column in (*_NAMES, "measure", "over", "start"):
        return text.removeprefix("'")
    return _TYPES.get(column, float)(text)


def _with_nan(row: Row, column: str) -> Row:
    return row | {column: np.nan} if row[column] is None else row


def _read_t_maps(folder: Path, manifest: Mapping[str, Any]) -> Iterator[TMap]:
    for match in filter(None, map(_T_MAP.fullmatch, manifest["files"])):
        own = manifest.get("t_maps", {}).get(match[0], {"tool": match[2], "subjects": 0})
        t = load_values(folder / match[0]).astype(np.float32)
        yield TMap(own["tool"], match[1], int(match[3]), own["subjects"], t)
