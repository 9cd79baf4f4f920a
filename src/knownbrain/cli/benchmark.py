"""`knownbrain benchmark`"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import knownbrain as kb
from knownbrain.benchmarking.options import BenchmarkOptions
from knownbrain.cli import common, summary
from knownbrain.cli.cluster import TaskThreads
from knownbrain.cli.declared import DEBUG, FORCE, NO_REPORT, QUIET, SEED, command
from knownbrain.cli.score import score_arguments
from knownbrain.core.errors import InputError, KnownbrainError
from knownbrain.core.options import SWITCH, Given, Option
from knownbrain.runtime.cluster import Cluster
from knownbrain.scoring.options import Power, ScoreOptions

_OTHERWISE = {
    "region": {
        "help": "The region that the questions are asked of, and that of a bare number.",
        "otherwise": "the first of brain, gm, cortex, hippocampus and wm that a tool gives",
        "needs": "",
    },
    "pairs": {"default": "all"},
    "work": {"otherwise": "OUTPUT/runs"},
}
_OWN = (
    Option(SWITCH, "Check the baselines, and give the time and the disk.", flag="--dry-run"),
    Option(SWITCH, "Make the study, for a tool that you run yourself.", flag="--study-only"),
    replace(SEED, default=None, otherwise="0"),
    replace(FORCE, help="Replace a study of other heads, another suite or another seed."),
)


@command(
    BenchmarkOptions.options(),
    [replace(own, **_OTHERWISE.get(own.key, {})) for own in ScoreOptions.options()],  # type: ignore[arg-type]
    Power.options(),
    Cluster.options(),
    (*_OWN, NO_REPORT, QUIET, DEBUG),
    flags={"--convention": "--from"},
)
def benchmark(
    output: Annotated[
        Path, common.option("DIR", "The folder for the study and the scores.", "--output", "-o")
    ],
    baselines: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[BASELINES...]",
            help="T1 files, FreeSurfer subjects, a BIDS folder, or an earlier benchmark.  "
            "[default: the heads in DIR, or else synthetic ones]",
        ),
    ] = None,
    threads: TaskThreads = None,
    *,
    given: Given,
) -> None:
    """Judge tools on a standard study, from accuracy to use in a trial. The same command resumes.

    \b
      knownbrain benchmark --run 'python tool.py {baseline} {image}' --measure pbvc -o judged
      knownbrain benchmark my-bids --suite standard --run 'mytool {image} {out}' -o judged
    """
    from knownbrain.benchmarking.making import cost_of, design_of, make_study, needs_surfaces

    options, seed, force = BenchmarkOptions.from_given(given), given.get("seed"), "force" in given
    arguments = score_arguments(given)
    arguments["pairs"] = given.get("pairs")
    planned = partial(
        design_of,
        baselines or (),
        output,
        options,
        seed,
        surfaces=needs_surfaces(arguments),
        force=force,
    )
    if "dry_run" in given:
        print(cost_of(planned()))
        return
    if "study_only" in given:
        if any(key in given for key in ("run", "measured", "tool")):
            raise InputError("--study-only scores no tool. Leave it out, or leave out the tools.")
        design = planned()
        subjects, runs = make_study(design, arguments["cluster"], threads), 0
        if "quiet" not in given:
            print(f"Run your tool on {design.layout.study}, and then give --measured.")
    else:
        arguments |= vars(options) | {"seed": seed, "force": force, "threads": threads}
        no_report = "no_report" in given
        card = kb.benchmark(baselines or (), folder=output, report=not no_report, **arguments)
        subjects, runs = card.manifest["failed_subjects"], card.manifest["failed_runs"]
        if "quiet" not in given:
            summary.print_scores(card, output, no_report=no_report)
    faults = [f"{len(subjects)} subjects could not be made."] * bool(subjects)
    if faults := faults + [f"{runs} runs failed, and count as missing."] * bool(runs):
        raise KnownbrainError(" ".join([*faults, "The same command tries them again."]))
