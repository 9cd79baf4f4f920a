"""Running each tool on each scan, and gathering what it answered."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from knownbrain.core.cluster import Cluster, as_cluster
from knownbrain.core.errors import InputError
from knownbrain.core.notices import notify
from knownbrain.scoring.answers import Answers
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.running import run_tool


def add_runs(
    answers: Answers,
    commands: Mapping[str, list[str]],
    dataset: Dataset,
    *,
    work: str | os.PathLike[str] | None,
    stack: ExitStack,
    rerun: bool,
    timeout: float | None,
    cluster: Cluster | None,
    threads: int | None,
) -> int:
    """Run the commands and add their answers. Returns how many runs failed."""
    failed = 0
    for tool, words in commands.items():
        work = work or stack.enter_context(tempfile.TemporaryDirectory())
        how: Any = {"cluster": as_cluster(cluster), "threads": threads, "timeout": timeout}
        runs = run_tool(
            tool, words, dataset, Path(work).expanduser().absolute(), again=rerun, **how
        )
        for entry, folder in runs.done:
            try:
                answers.add(tool, folder, entry)
            except InputError as error:
                notify(f"{tool} gave no usable answer for {entry.id}: {error}", routine=False)
                failed += 1
        failed += runs.failed
    return failed
