"""`knownbrain score`"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import knownbrain as kb
from knownbrain.cli import common, summary
from knownbrain.cli.cluster import TaskThreads
from knownbrain.cli.declared import DEBUG, FORCE, NO_REPORT, QUIET, SEED, command
from knownbrain.core.errors import InputError, KnownbrainError
from knownbrain.core.options import Given
from knownbrain.core.spelling import spelled
from knownbrain.runtime.cluster import Cluster
from knownbrain.scoring.options import ANY_RUN, Power, ScoreOptions

_NAMED = re.compile(r"([^\s=/\\{}]{1,60})=(.+)", re.S)


@command(
    ScoreOptions.options(),
    Power.options(),
    [replace(own, needs=ANY_RUN) for own in Cluster.options()],
    [replace(SEED, help="Has no effect, since nothing in scoring is random.", default=None)],
    (FORCE, NO_REPORT, QUIET, DEBUG),
    flags={"--convention": "--from"},
)
def score(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="The studies or result folders.")
    ],
    output: Annotated[Path, common.option("DIR", "The folder for the scores.", "--output", "-o")],
    threads: TaskThreads = None,
    *,
    given: Given,
) -> None:
    """Score tools against the ground truth of studies or results.

    TOOL= names the files that follow it. A command prints a table of region, measure and value, or
    writes its files into {out}. For example:

    \b
      knownbrain score trial --tool syn --tool atropos -o scores
      knownbrain score trial --measured FreeSurfer=aseg.tsv mine=mine.csv -o scores
      knownbrain score trial --run 'syn=python syn.py {baseline} {image} {out}' -o scores
    """
    from knownbrain.results.folder import check_folder

    arguments = score_arguments(given)
    force, no_report = "force" in given, "no_report" in given
    check_folder(output, force=force)
    runs = output.absolute().with_name(f"{output.absolute().name}.runs")
    arguments["work"] = arguments["work"] or runs
    card = kb.score(folders, **arguments, threads=threads)
    card.save(output, force=force, report=not no_report)
    if "quiet" not in given:
        summary.print_scores(card, output, no_report=no_report)
    if failed := card.manifest["failed_runs"]:
        raise KnownbrainError(f"{failed} runs failed. The scores count them as missing.")


def score_arguments(given: Given) -> dict[str, Any]:
    """Those of `kb.score` that the command line gives."""
    return vars(ScoreOptions.from_given(given)) | {
        "measured": _by_tool(given.get("measured", [])),
        "run": _commands(given.get("run", [])),
        "convention": _conventions(given.get("convention", [])),
        "scans": " ".join(given.get("scans", [])).replace(",", " ").split(),
        "power": Power.from_given(given),
        "cluster": Cluster.from_given(given),
    }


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
        raise InputError(
            f"{spelled('--from')} is given twice for one tool. Name each, as in TOOL=CONVENTION."
        )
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
