"""`knownbrain score`"""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import knownbrain as kb
from knownbrain.cli import cluster, common, summary
from knownbrain.cli.common import option
from knownbrain.core.errors import InputError, KnownbrainError, blame
from knownbrain.core.text import parse_share

_NAMED = re.compile(r"([^\s=/\\{}]{1,60})=(.+)", re.S)
_NEEDS = dict.fromkeys(("work", "rerun", "timeout", "workers", "scheduler", "queue", "job"), "run")
_NEEDS["region"] = "run"


def score(
    context: typer.Context,
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Studies or results.")],
    output: common.Output,
    measured: Annotated[
        list[str] | None,
        option("[TOOL=]FILE...", "Tables, stats files, fields, labels, or folders of them."),
    ] = None,
    run: Annotated[
        list[str] | None,
        option("'[TOOL=]COMMAND'", "Run this on each {image}, or each {baseline} and {image}."),
    ] = None,
    measure: Annotated[
        str | None, option("NAME", "What a table holds, if it does not say.")
    ] = None,
    source: Annotated[
        list[str] | None,
        option("[TOOL=]CONVENTION", "Of fields and matrices, as in `field --from`.", "--from"),
    ] = None,
    scans: Annotated[
        str | None, option("ID,ID,...", "The scan of each row, for a table that only numbers them.")
    ] = None,
    region: Annotated[
        str | None, option("NAME", "The region of a bare number that a --run command prints.")
    ] = None,
    truth: Annotated[
        Literal["achieved", "recount", "apparent", "closest", "asked"],
        typer.Option(help="The truth's column to score against."),
    ] = "achieved",
    samples: Annotated[int, option("N", "Subjects, for the smallest detectable change.")] = 5,
    power: Annotated[float, option("P", "Of that test, and of a trial.")] = 0.95,
    alpha: Annotated[float, option("P", "Their two-sided level, and the intervals'.")] = 0.05,
    slowing: Annotated[str, option("25%", "The effect that a trial is to show.")] = "25%",
    work: Annotated[
        Path | None, option("DIR", "Where runs are kept. [default: OUTPUT.runs]")
    ] = None,
    timeout: Annotated[float | None, option("SECONDS", "After which a run has failed.")] = None,
    workers: cluster.Workers = None,
    scheduler: cluster.Scheduler = None,
    queue: cluster.Queue = None,
    job: cluster.Job = None,
    seed: Annotated[int, option("N", "Has no effect: nothing here is random.")] = 0,
    threads: cluster.TaskThreads = None,
    rerun: Annotated[bool, typer.Option("--rerun", help="Repeat runs that ended well.")] = False,
    force: common.Force = False,
    quiet: common.Quiet = False,
    no_report: common.NoReport = False,
    debug: common.Debug = False,
) -> None:
    """Score tools against the truth of studies or results.

    TOOL= names the files that follow it. A command prints a table of region, measure and value, or
    writes its files into {out}. For example:

    \b
      knownbrain score trial --measured FreeSurfer=aseg.tsv mine=mine.csv -o scores
      knownbrain score trial --run 'syn=python syn.py {baseline} {image} {out}' -o scores
    """
    with common.running(threads=None, quiet=quiet, debug=debug):
        from knownbrain.results.folder import check_folder

        common.check_companions(context.meta["order"], _NEEDS)
        test = _power(samples, power, alpha, slowing)
        check_folder(output, force=force)
        card = kb.score(
            folders,
            measured=_by_tool(measured or []),
            run=_commands(run or []),
            measure=measure,
            convention=_conventions(source or []),
            scans=None if scans is None else scans.replace(",", " ").split(),
            region=region,
            truth=truth,
            power=test,
            work=work or output.absolute().with_name(f"{output.absolute().name}.runs"),
            rerun=rerun,
            timeout=timeout,
            cluster=cluster.from_options(context.params),
            threads=threads,
        )
        card.save(output, force=force, report=not no_report)
        if not quiet:
            summary.print_scores(card, output, no_report=no_report)
        if failed := card.manifest["failed_runs"]:
            raise KnownbrainError(f"{failed} runs failed. The scores count them as missing.")


def _power(samples: int, power: float, alpha: float, slowing: str) -> "kb.Power":
    with blame("--slowing"):
        share = parse_share(slowing)
    limits = {
        "--samples": (samples, 2 <= samples <= 10**6, "from 2 to 1,000,000 subjects"),
        "--alpha": (alpha, 1e-6 <= alpha < 1, "a probability from 0.000001 to below 1, as 0.05"),
        "--power": (power, alpha < power < 1, f"a probability between {alpha:g} and 1, as 0.8"),
        "--slowing": (slowing, 0 < share <= 1, "a share above 0 and up to 100%, as 25%"),
    }
    for flag, (value, fits, wanted) in limits.items():
        if not fits:
            raise InputError(f"{flag}: {value} is out of range. Give {wanted}.")
    return kb.Power(samples=samples, power=power, alpha=alpha, slowing=share)


def _by_tool(words: list[str]) -> Any:
    files: dict[str | None, list[str]] = {}
    tool = None
    for word in words:
        if not Path(word).exists() and (match := re.fullmatch(r"([^=/\\]+)=(.*)", word, re.S)):
            tool, word = match.groups()
        files.setdefault(tool, []).extend([word] if word else [])
    return files


def _conventions(words: list[str]) -> Any:
    pairs = [word.rpartition("=")[::2] for word in words]
    if len(dict(pairs)) < len(pairs):
        raise InputError("--from is given twice for one tool. Name each, as in TOOL=CONVENTION.")
    return {tool or None: name for tool, name in pairs}


def _commands(texts: list[str]) -> dict[str, str]:
    commands = {}
    for text in texts:
        if match := _NAMED.fullmatch(text):
            tool, text = match.groups()
        else:  # after the script, where an interpreter comes first
            words = [Path(word.strip("'\"")) for word in text.split()[:2]] or [Path("tool")]
            tool = next((w.stem for w in words if w.suffix in (".py", ".sh", ".R")), words[0].name)
        if tool in commands:
            raise InputError(f"Two commands are called {tool}. Name each, as in 'NAME=COMMAND'.")
        commands[tool] = text
    return commands
