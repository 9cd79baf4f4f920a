"""The options of `benchmark`. `--help` imports this, so it imports no NumPy."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from knownbrain.core.options import FILE, Options, choice, option

SuiteName = Literal["quick", "standard"]


@dataclass(frozen=True, kw_only=True)
class BenchmarkOptions(Options):
    """The arguments of `benchmark` that say which study is made."""

    suite: SuiteName | None = option(
        choice("suite", get_args(SuiteName)),
        "The study: quick has voxels of 2 mm, and standard has 1 mm and more scans.",
        otherwise="quick",
    )
    seg: Any = option(
        FILE,
        "The segmentation of a T1 file. Give one for each, in their order.",
        metavar="LABELS",
        repeated=True,
        otherwise="tissue classes, found as by `prepare`",
    )
    label_table: Any = option(
        FILE, "A table of each label's id, name and tissue class, for any other atlas."
    )
