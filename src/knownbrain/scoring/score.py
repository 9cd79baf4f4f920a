"""The recipe of `knownbrain score`."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError, blame
from knownbrain.core.options import is_path
from knownbrain.core.spelling import spelled
from knownbrain.formats.warps import Convention
from knownbrain.results.manifest import make_manifest
from knownbrain.results.result import Result
from knownbrain.runtime.cluster import Cluster
from knownbrain.runtime.notices import collect_notices, notify, progress, without_repeats
from knownbrain.scoring import tables
from knownbrain.scoring.answers import Answers
from knownbrain.scoring.baselines import baselines_of
from knownbrain.scoring.commands import words_of
from knownbrain.scoring.consistency import consistency_section
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.gathering import Answer
from knownbrain.scoring.measurements.frames import as_sheet, is_frame
from knownbrain.scoring.names import knowing, measure_of
from knownbrain.scoring.options import Pairs, Power, ScoreOptions, TruthColumn
from knownbrain.scoring.pairing import pairs_of
from knownbrain.scoring.plausibility import warn_of_implausible
from knownbrain.scoring.ready.catalogue import READY, command_of
from knownbrain.scoring.registrations import hints_by_tool
from knownbrain.scoring.running import Tool, described
from knownbrain.scoring.runs import add_runs
from knownbrain.scoring.scorecard import Scorecard
from knownbrain.scoring.surfaces import t_maps

if TYPE_CHECKING:
    from pandas import DataFrame

File: TypeAlias = str | os.PathLike[str]
Measured: TypeAlias = "Sequence[File | DataFrame] | File | DataFrame"


def score(
    folders: Sequence[File | Result] | File | Result,
    *,
    measured: "Mapping[str | None, Measured] | Measured" = (),
    run: Mapping[str, str | Sequence[str] | Callable[..., Any]] | None = None,
    tools: Sequence[str] | str = (),
    measure: str | None = None,
    convention: Mapping[str | None, Convention] | Convention | None = None,
    scans: Sequence[str] | None = None,
    region: str | None = None,
    truth: TruthColumn = "achieved",
    pairs: Pairs = "baseline",
    power: Power | None = None,
    work: File | None = None,
    rerun: bool = False,
    timeout: float | None = None,
    cluster: Cluster | None = None,
    threads: int | None = None,
) -> Scorecard:
    """Hold what tools measured against the ground truth.

    A table has the columns `scan`, `region`, `measure` and `value`, or a row for each scan and a
    column for each region. Its values are changes since the baseline, or absolute values that
    include the baseline's. A loss is positive in `volume_loss` (a fraction) and in `thinning_mm`,
    and a fall is negative in `fa_change` and `md_change` (fractions). Any other measure has the
    unit and the sign that it has in the ground truth.

    Args:
        folders: Studies, result folders or `Result` objects. Among several, a scan's id is such
            as `folder/01`, and a `Result` is called by its place: `result1`, `result2`.
        measured: Files, folders or pandas DataFrames of answers; or a dict of those by the name
            of their tool. Files may be tables, a tool's stats files, thickness maps, labels,
            lesion masks, images, and displacement fields that have the baseline fixed.
        run: Commands by the name of their tool, with `{image}`, `{baseline}` and `{out}` in them.
            A script must then call this under `if __name__ == "__main__"`. A tool may also be a
            function whose parameters have those names, and get paths. It returns a number, a dict
            by region, a DataFrame, a `Field` or `Labels`, or writes into `out`.
        tools: Ready commands for tools that are installed here: `atropos`, `samseg`, `syn`,
            `niftyreg`, `greedy`, `kellykapowski` and `cat12`.
        measure: What a table or a bare number measures, if it does not say.
        convention: That of the displacement fields and bare matrices, as for `load_field`; or a
            dict of those by the name of their tool, with None for all others.
        scans: For a table whose rows are only numbered, the id of each row's scan.
        region: The region of a bare number that a command prints.
        truth: The ground truth's column to score against.
        pairs: With `"all"`, a tool of pairs runs on every ordered pair of a subject's scans, and
            absolute values are compared in each. That adds each tool's consistency.
        power: The test behind the smallest detectable change and the sample size.
        work: A folder that keeps the runs, so that a second call resumes.
        rerun: Repeat the runs that `work` holds.
        timeout: Seconds, after which a run counts as failed.
        cluster: Where the runs take place. By default, commands run in local workers, and
            functions in this process.
        threads: How many threads each run may use.

    Returns:
        The scores of each tool, region and measure. Nothing is written until it is saved.

    Raises:
        InputError: An answer cannot be read, or nothing in the answers matches the ground truth.
        KnownbrainError: The only tool failed on its first scan.

    Examples:
        A tool that finds half of a loss of 10 % a year:

        >>> import pandas as pd
        >>> found = pd.DataFrame({"scan": [1, 2], "hippocampus": [0.05, 0.095]})
        >>> card = kb.score("out", measured={"mine": found}, measure="volume_loss")
        >>> card.to_dataframe()[["tool", "region", "n", "slope"]].round(2)
           tool       region  n  slope
        0  mine  hippocampus  2    0.5
    """
    options = ScoreOptions(
        measure=measure,
        region=region,
        truth=truth,
        pairs=pairs,
        work=work,
        timeout=timeout,
        rerun=bool(rerun),
    )
    power, given = power or Power(), _answers_of(measured)
    if not isinstance(power, Power):
        raise InputError("Give `power` as Power(...), such as Power(power=0.8).")
    if not isinstance(run, Mapping | None):
        raise InputError('Give `run` as a dict by the name of each tool, as in {"mine": tool}.')
    commands: dict[str, Tool] = {
        name: own if callable(own) else words_of(own) for name, own in (run or {}).items()
    }
    installed = {}
    for name in dict.fromkeys(as_list(tools or ())):
        if name in commands or name in given:
            raise InputError(f"Two tools are called {name}. Give your own another name.")
        commands[name], installed[name] = command_of(name)
    named = [(tool, own) for tool, answers in given.items() for own in answers]
    if not (named or commands):
        raise InputError(
            f"There is nothing to score. Give {spelled('--measured')}, {spelled('--run')} or "
            f"{spelled('--tool')}."
        )
    hints = hints_by_tool(
        [(t, own.path) for t, own in named if not own.sheet], commands, convention
    )

    with collect_notices() as notices, without_repeats(), ExitStack() as stack:
        dataset = _dataset_of(sources := as_list(folders), threads)
        stack.enter_context(knowing(dataset.custom_measures()))
        if measure is not None:
            with blame(spelled("--measure")):
                measure_of(measure)
        for name in installed:
            if (kind := READY[name].measure) not in dataset.measures:
                raise InputError(
                    f"{name} measures {kind}, which the ground truth does not have. Simulate that "
                    "change, or choose another tool. Thickness needs a baseline with surfaces."
                )
        answers = Answers(dataset, measure, ids := _scan_ids(scans, dataset), hints)
        for n, (tool, own) in enumerate(given.items()):
            progress(f"Reading {tool or 'the answers'}", n / len(given))
            answers.add(tool, [a for a in own if a.sheet or not hints[tool].is_part(a.path)])
        failed = add_runs(
            answers, commands, dataset, options, stack=stack, cluster=cluster, threads=threads
        )
        answers.count_labels()
        answers.tell()
        progress("Scoring", 0.9)
        if options.pairs == "all":
            dataset.all_pairs()
        parts = _scored(answers, dataset, list(commands), truth, power)
        if not (
            any(r["n"] for r in parts["scores"])
            or parts["_other_pairs"]
            or answers.qualities
            or parts["_maps"]
            or failed
        ):
            raise InputError(
                "No answer could be matched with the ground truth. Check the scans' ids and the "
                "regions' names against truth.tsv, and that absolute values include the baseline's."
            )

    record: dict[str, Any] = {"run": {name: described(own) for name, own in commands.items()}}
    record |= {"measure": measure, "truth": truth, "power": power}
    record |= {"pairs": pairs} if pairs != "baseline" else {}
    if stated := {tool or "all": own.convention for tool, own in hints.items() if own.convention}:
        record["convention"] = stated
    record |= {"scans": ids} if ids else {}
    inputs: dict[str, Any] = {
        f"truth {n}": file if is_path(source) else np.fromfile(file, np.uint8)
        for n, (source, file) in enumerate(zip(sources, dataset.records, strict=True), 1)
    }
    inputs |= {f"measured {n}": _content(own) for n, (_, own) in enumerate(named, 1)}
    scored = dict.fromkeys(pair.measure for pair in parts["_pairs"])
    manifest = make_manifest("score", options=record, inputs=inputs, seed=0) | {
        "notices": list(dict.fromkeys(notices)),
        "regions": dataset.regions,
        "measures": {name: dataset.measures[name].record for name in scored},
        "failed_runs": failed,
    }
    manifest |= {"tools": installed} if installed else {}
    return Scorecard(**parts, manifest=manifest, _dataset=dataset)


def _scored(
    answers: Answers, dataset: Dataset, commands: list[str], column: TruthColumn, power: Power
) -> dict[str, Any]:
    """A scorecard's tables, and the values behind them."""
    every = pairs_of(dataset, list(answers.values.values()), column)
    pairs = [pair for pair in every if pair.start is None]
    baselines, found = baselines_of(dataset), answers.qualities
    maps = [m for key, paths in answers.thickness.items() for m in t_maps(*key, paths, baselines)]
    scores = tables.score_rows(pairs, power, baselines)
    warn_of_implausible(pairs, scores, dataset)
    scores += tables.rows_of_silent_tools(commands, [*pairs, *found, *maps], dataset)
    quality = tables.quality_rows(found, answers.expected, power.alpha, baselines)
    tables.note_few_baselines([*scores, *quality])
    for tool in dict.fromkeys(p.tool for p in every if p.start):
        if not any(p.tool == tool and np.isfinite(p.measured) for p in pairs):
            text = "None of its changes starts at the baseline, so it has no slope or bias."
            notify(f"{tool}: {text} A_to_B is the change from A.", routine=False)
    consistency = consistency_section(every, dataset, baselines, power.alpha)
    return {
        "sections": [consistency] if consistency else [],
        "scores": scores,
        "quality": quality,
        "comparisons": tables.comparison_rows(pairs, found, baselines),
        "_pairs": pairs,
        "_other_pairs": [pair for pair in every if pair.start],
        "_qualities": found,
        "_maps": maps,
    }


def _dataset_of(sources: list[Any], threads: int | None) -> Dataset:
    if not sources or not all(is_path(own) or isinstance(own, Result) for own in sources):
        raise InputError("Give a study's folder, a result's folder or a `Result` to score against.")
    if all(map(is_path, sources)):
        return Dataset(sources)
    # Tools read files, and so does the report, for as long as the scorecard lives.
    scratch = Path(tempfile.mkdtemp(prefix="knownbrain-"))
    try:
        folders = [
            own if is_path(own) else own.save(scratch / f"result{n}", report=False, threads=threads)
            for n, own in enumerate(sources, 1)
        ]
        dataset = Dataset(folders)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(dataset, shutil.rmtree, scratch, ignore_errors=True)
    return dataset


def _answers_of(measured: Any) -> dict[str | None, list[Answer]]:
    found: dict[str | None, list[Answer]] = {}
    for tool, given in measured.items() if isinstance(measured, Mapping) else [(None, measured)]:
        items = [given] if is_frame(given) else as_list(given)
        for n, own in enumerate(items):
            if is_frame(own):
                name = "measured" + f"[{tool!r}]" * (tool is not None) + f"[{n}]" * (len(items) > 1)
                with blame(name):
                    answer = Answer(Path(name), sheet=as_sheet(own))
            elif is_path(own):
                answer = Answer(Path(own).expanduser())
            else:
                raise InputError(
                    f"`measured` takes files, folders and DataFrames, not a {type(own).__name__}. "
                    "Save it first, or make it a DataFrame."
                )
            found.setdefault(tool, []).append(answer)
    return found


def _scan_ids(scans: Any, dataset: Dataset) -> list[str]:
    ids = [] if scans is None else [str(scan) for scan in as_list(scans)]
    if unknown := [scan for scan in ids if dataset.find(scan) is None]:
        raise InputError(
            f"{spelled('--scans')}: No scan is called '{unknown[0]}'. Give ids such as "
            f"{dataset.entries[-1].id}."
        )
    return ids


def _content(answer: Answer) -> Any:
    """What the manifest takes the checksum of. A folder has none."""
    if answer.sheet:
        return np.frombuffer(repr(answer.sheet.lines).encode(), np.uint8)
    return answer.path if answer.path.is_file() else None
