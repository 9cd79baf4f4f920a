"""The options that commands share, and how they print notices, progress and errors."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from knownbrain.core.errors import InputError, KnownbrainError, blame
from knownbrain.core.notices import log
from knownbrain.core.text import parse_number
from knownbrain.core.threads import use_threads

if TYPE_CHECKING:
    from knownbrain.results.result import Result

Seed = Annotated[int, typer.Option(metavar="N", min=0, help="Seed for all that is random.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="[default: all cores]")]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]
Convention = Literal["itk", "fsl-relative", "fsl-absolute", "mrtrix", "mrtrix-deformation"]
_SUMMARY_ROWS = 12


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


Output = Annotated[Path, option("DIR", "The result folder.", "--output", "-o")]
LabelTable = Annotated[
    Path | None, option("FILE", "Id, name and tissue class, for any other atlas.")
]
Psf = Annotated[
    float | None, option("MM", "The tissue renderer's point spread, as FWHM. [default: fitted]")
]
Texture = Annotated[float, option("0..1", "The share of the scan's own texture that it keeps.")]


class OrderedCommand(TyperCommand):
    """Keeps in `ctx.meta["order"]` the name of each option, as often and in the order it came."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, order = self.make_parser(ctx).parse_args(list(args))
        ctx.meta["order"] = [parameter.name for parameter in order]
        return super().parse_args(ctx, args)


def check_companions(order: list[str], needs: dict[str, str]) -> None:
    """An option that would do nothing is more likely a mistake than a wish."""
    for name in order:
        if name in needs and needs[name] not in order:
            first, second = (word.replace("_", "-") for word in (name, needs[name]))
            raise InputError(f"--{first} applies only with --{second}. Give that too, or neither.")


def parse_numbers(flag: str, text: str) -> list[float]:
    with blame(flag):
        return [parse_number(part) for part in text.split(",")]


class _Terminal(logging.Handler):
    def __init__(self, quiet: bool, bar: Any) -> None:
        super().__init__()
        self._quiet, self._bar = quiet, bar
        self._task = bar and bar.add_task("Starting", total=1)

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "done"):
            if self._bar:
                self._bar.update(self._task, description=record.getMessage(), completed=record.done)
        elif not getattr(record, "routine", False):
            print(f"warning: {record.getMessage()}", file=sys.stderr)
        elif not self._quiet:
            print(f"note: {record.getMessage()}", file=sys.stderr)


def _progress_bar() -> Any:
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.BarColumn(), rich.TimeElapsedColumn(), rich.TextColumn("{task.description}"))
    return rich.Progress(*columns, console=Console(stderr=True), transient=True)


@contextmanager
def running(*, threads: int | None, quiet: bool, debug: bool) -> Iterator[None]:
    """Show what happens in the block, and turn its errors into one message and an exit code."""
    try:
        with ExitStack() as stack:
            stack.enter_context(use_threads(threads))
            bar = (
                stack.enter_context(_progress_bar()) if sys.stderr.isatty() and not quiet else None
            )
            log.addHandler(handler := _Terminal(quiet, bar))
            stack.callback(log.removeHandler, handler)
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.INFO)
            yield
    except Exception as error:
        if debug:
            raise
        print(f"error: {_explain(error)}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from error


def _explain(error: Exception) -> str:
    if isinstance(error, KnownbrainError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Crop or downsample the scan, or ask for more memory."
    return f"{type(error).__name__}: {error}. This was not expected; --debug shows where it arose."


def save(result: "Result", folder: Path, *, force: bool, no_report: bool) -> None:
    result.save(folder, force=force, report=not no_report)


def print_summary(result: "Result", folder: Path, *, no_report: bool) -> None:
    last = [row for row in result.truth if row.scan == result.truth[-1].scan]
    tables = {"atrophy": _atrophy, "thin": _thinning, "variability": _variability}
    lines = tables[result.manifest["command"]](result, last)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *values in lines:
        cells = (value.rjust(max(15, w + 2)) for value, w in zip(values, widths[1:], strict=True))
        print(first.ljust(widths[0]), *cells)
    print(f"\nTruth for all {len({row.region for row in last})} regions: {folder / 'truth.tsv'}")
    print_report(folder, no_report=no_report)


def print_report(folder: Path, *, no_report: bool) -> None:
    if not no_report:
        print(f"Report: {(folder / 'report.html').absolute()}")


def _atrophy(result: "Result", last: list[Any]) -> list[tuple[str, ...]]:
    from knownbrain.results.truth import in_words

    named = [row for row in last if row.region in (*result.manifest["regions"], "brain")]
    if len(result.scans) > 2 or last[0].time != 1:
        print(f"Scan {last[0].scan}, at time {last[0].time:g}:")
    shown = named if len(named) <= _SUMMARY_ROWS else [*named[: _SUMMARY_ROWS - 1], named[-1]]
    rows = [(r.region, *map(in_words, (r.asked, r.achieved, r.recount))) for r in shown]
    return [("region", "asked", "achieved", "recount"), *rows]


def _thinning(result: "Result", last: list[Any]) -> list[tuple[str, ...]]:
    from knownbrain.results.truth import thinning_in_words

    named = result.manifest["regions"][:_SUMMARY_ROWS] or ["cortex"]
    truth: Any = result.truth if len(named) == 1 else last
    if truth is last:
        print(f"The last scan, at level {last[0].level_mm:g} mm:")
    rows = [
        (f"{r.scan} {r.region}", *map(thinning_in_words, (r.asked, r.achieved, r.closest)))
        for r in truth
        if r.region in named and r.measure == "thinning_mm"
    ]
    return [("scan and region", "asked", "achieved", "closest point"), *rows]


def _variability(result: "Result", last: list[Any]) -> list[tuple[str, ...]]:
    from knownbrain.results.truth import regional_volumes

    manifest, count = result.manifest, result.manifest["options"]["count"]
    print(f"Scan 00 is the template, and the new brains run from 01 to {count:02d}.")
    if misses := [
        c["landmark_worst_mm"] for c in manifest["checks"].values() if "landmark_worst_mm" in c
    ]:
        print(f"Every landmark lies within {max(misses):.2f} mm of its target.")
    if manifest["regions"]:
        print(
            f"Their follow-ups come next, brain by brain. The last is of brain {last[0].baseline}."
        )
        return _atrophy(result, last)
    volumes = regional_volumes(result.truth)
    rows = [
        (v.region, *("n/a" if ml is None else f"{ml:.1f}" for ml in (v.template, v.mean, v.sd)))
        for v in map(volumes.__getitem__, manifest["groups"])
    ]
    return [("volume in mL", "template", "mean", "SD"), *rows]
