"""What a command prints when it has written its result."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knownbrain.reports.contents import Contents
    from knownbrain.results.result import Result


def print_summary(result: "Result", folder: Path, *, no_report: bool) -> None:
    """One table for each measure, of the regions that were named."""
    from knownbrain.reports.contents import Contents

    contents = Contents(result.truth, result.manifest)
    if contents.subjects:
        _print_subjects(contents)
    for group, scans in contents.groups.items():
        print(f"Scans of {group}s: {_span(scans)}.")
    if list(contents.groups) != ["control"]:
        for measure, rows in contents.measures.items():
            if len(contents.measures) > 1:
                print(f"Ground truth: {measure.title or measure.name}")
            _print_measure(contents, measure, rows)
    print(f"Ground truth for every region: {folder / 'truth.tsv'}")
    print_report(folder, no_report=no_report)


def _print_measure(contents: "Contents", measure: Any, rows: list[Any]) -> None:
    """In the last scan, or in every scan if only one region was changed."""
    from knownbrain.reports import tables

    last = [row for row in rows if row.scan == rows[-1].scan]
    regions = tables.at_most(tables.leading(contents, last))
    shown = [row for row in last if row.region in regions]
    if len(shown) == 1 and shown[0].asked is not None and shown[0].scan in contents.compared:
        own = (row for row in rows if row.region in regions and row.scan in contents.compared)
        shown = [replace(row, region=f"{row.scan} {row.region}") for row in own]
    elif len(contents.records) > 2 or last[0].time != 1 or contents.groups:
        print(
            f"{contents.caption(last[0].scan)}{', by the pathology alone' * bool(contents.groups)}:"
        )
    table = tables.truth_table(measure, shown)
    _print_table([[title.lower() for title in table.header], *table.rows])


def _print_subjects(contents: "Contents") -> None:
    from knownbrain.reports.tables import subject_volumes

    print(f"Template: 00. Synthetic subjects: {_span(contents.subjects)}.")
    checks = contents.manifest["checks"].values()
    if misses := [own["landmark_worst_mm"] for own in checks if "landmark_worst_mm" in own]:
        print(f"Every landmark lies within {max(misses):.2f} mm of its target.")
    if contents.measures:
        last = contents.truth[-1].baseline
        print(f"Their follow-ups come next, subject by subject. The last is of subject {last}.")
    else:
        volumes = subject_volumes(contents, 1)
        rows = (volumes[name][:4] for name in contents.manifest["groups"])
        _print_table([("volume in mL", "template", "mean", "SD"), *rows])


def _span(scans: list[str]) -> str:
    return scans[0] + f" to {scans[-1]}" * (len(scans) > 1)


def _print_table(lines: list[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *values in lines:
        cells = (value.rjust(max(15, w + 2)) for value, w in zip(values, widths[1:], strict=True))
        print(first.ljust(widths[0]), *cells)
    print()


def print_scores(card: Any, folder: Path, *, no_report: bool) -> None:
    """The leading scores and the findings, in the report's units and words."""
    from knownbrain.scoring.findings import findings
    from knownbrain.scoring.paper_tables import summary_rows

    for rows in summary_rows(card):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            sides = (f"{'<' if n < 3 else '>'}{width}" for n, width in enumerate(widths))
            print(*map(format, row, sides), sep="  ")
        print()
    parts = [*findings(card).items(), *((own.title, own.sentences) for own in card.sections)]
    caveats = card._simulation.caveats() if card._simulation else []
    parts.append(("Limits", [" ".join(f"{text.partition('. ')[0]}." for text in caveats)]))
    for title, sentences in parts:
        if any(sentences):
            wrapped = (
                fill(s, 100, initial_indent="  ", subsequent_indent="    ") for s in sentences
            )
            print(title, *wrapped, "", sep="\n")
    print(
        f"All scores, with tables{', figures' * (not no_report)} and methods for a paper: {folder}"
    )
    print_report(folder, no_report=no_report)


def print_report(folder: Path, *, no_report: bool) -> None:
    if not no_report:
        print(f"Report: {(folder / 'report.html').absolute()}")
