"""The recipe of `knownbrain benchmark`."""

import inspect
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from knownbrain.benchmarking.folder import BenchmarkLayout
from knownbrain.benchmarking.making import design_of, make_study, needs_surfaces
from knownbrain.benchmarking.options import BenchmarkOptions, SuiteName
from knownbrain.benchmarking.questions import with_questions
from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError
from knownbrain.core.options import is_path
from knownbrain.core.spelling import spelled
from knownbrain.runtime.cluster import Cluster, as_cluster
from knownbrain.runtime.locks import claim
from knownbrain.runtime.notices import collect_notices, notify
from knownbrain.scoring.commands import words_of
from knownbrain.scoring.options import Power
from knownbrain.scoring.ready.catalogue import command_of
from knownbrain.scoring.score import File, score
from knownbrain.scoring.scorecard import Scorecard

Tool = str | Sequence[str] | Callable[..., Any]


def benchmark(
    baselines: Sequence[File] | File = (),
    *,
    folder: File,
    run: Mapping[str, Tool] | Tool | None = None,
    suite: SuiteName | None = None,
    seg: Sequence[File] | File | None = None,
    label_table: File | None = None,
    region: str | None = None,
    power: Power | None = None,
    seed: int | None = None,
    cluster: Cluster | None = None,
    threads: int | None = None,
    force: bool = False,
    report: bool = True,
    **scoring: Any,
) -> Scorecard:
    """Make a standard study, run tools on it, and judge them. The same call resumes.

    The study asks for each tool's accuracy, repeatability, robustness, specificity, consistency
    and use in a trial. Local workers are processes, so a script must call this under
    `if __name__ == "__main__"`.

    Args:
        baselines: T1 files, FreeSurfer subjects or a BIDS folder. Or the folder of an earlier
            benchmark, whose study is used again. With none, the heads are those of the study in
            `folder`, or else synthetic.
        folder: Where the study, the tools' runs, the scores and the report go.
        run: A command or a function, as for `score`, or a dict of those by the name of their tool.
        suite: `"quick"`, at 2 mm, or `"standard"`, at 1 mm. By default that of the study which is
            there, or else `"quick"`.
        seg: The segmentation of each T1 file. Without, it is split into tissue classes.
        label_table: For segmentations of an atlas that knownbrain does not know.
        region: The one that the questions are asked of, and that of a bare number. By default,
            the first of brain, gm, cortex, hippocampus and wm that a tool gives.
        power: The significance level, and the test behind the sample size.
        seed: Decides the study. By default that of the study which is there, or else 0.
        cluster: Where the scans are made and the tools run. By default, in local workers.
        threads: How many threads each subject and each run may use.
        force: Replace a study of other heads, another suite or another seed.
        report: Whether to write report.html and the figures.
        **scoring: Further arguments of `score`, such as `measure`, `tools` and `measured`.

    Returns:
        The scorecard that was saved. Its `sections` hold the verdicts and the six questions.

    Raises:
        InputError: A baseline cannot be used, or the folder holds something else.
        KnownbrainError: The only tool failed on its first scan.

    Examples:
        A tool that sees no change, whatever it is shown:

        >>> def blind(baseline, image):
        ...     return {"brain": 0}
        >>> card = kb.benchmark(run=blind, measure="volume_loss", folder="judged")  # doctest: +SKIP
        >>> [r["fault"] for r in card.sections[0].rows if r["verdict"] == "found"]  # doctest: +SKIP
        ['gain']
    """
    options = BenchmarkOptions(suite=suite, seg=seg, label_table=label_table)
    own = BenchmarkLayout.at(folder)
    stated = {name: value for name, value in scoring.items() if value is not None}
    scoring = {"pairs": "all", "work": own.runs, **stated}
    scoring |= {"run": _named(run), "region": region, "power": power}
    scoring |= {"cluster": cluster, "threads": threads}
    _check_scoring(scoring)  # now, and not after the hours that a study may take
    with claim(own.root):
        design = design_of(
            baselines, folder, options, seed, surfaces=needs_surfaces(scoring), force=force
        )
        failed = make_study(design, as_cluster(cluster), threads)
        if own.read() is None:
            own.begin(design.record | {"source": str(design.layout.root)})
        card = score(design.layout.study, **scoring)
        with collect_notices() as notices:
            for text in design.caveats:
                notify(text)
            groups = design.layout.groups()
            card = with_questions(card, design.suite, groups, region, power or Power())
        record: dict[str, Any] = {"benchmark": design.record, "failed_subjects": failed}
        record["notices"] = [*notices, *card.notices]
        card = replace(card, manifest={**card.manifest, **record})
        own.put_scores(card, report=report)
    return card


def _check_scoring(scoring: Mapping[str, Any]) -> None:
    inspect.signature(score).bind((), **scoring)
    if not (scoring["run"] or scoring.get("tools") or _has_answers(scoring)):
        raise InputError(
            f"There is no tool to judge. Give {spelled('--run')} or {spelled('--tool')}."
        )
    for name in as_list(scoring.get("tools", ())):
        command_of(name)
    if not isinstance(scoring["power"], Power | None):
        raise InputError("Give `power` as Power(...), such as Power(power=0.8).")
    place = as_cluster(scoring["cluster"])
    for program, *_ in (words_of(c) for c in (scoring["run"] or {}).values() if not callable(c)):
        if not (place.queue or place.scheduler or shutil.which(program)):
            raise InputError(
                f"There is no program '{program}' to run. Check its path, and that it is "
                "executable."
            )


def _has_answers(scoring: Mapping[str, Any]) -> bool:
    return is_path(given := scoring.get("measured", ())) or len(given) > 0


def _named(run: Any) -> Any:
    if run is None or isinstance(run, Mapping):
        return run
    return {getattr(run, "__name__", "tool").strip("<>"): run}
