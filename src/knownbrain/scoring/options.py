"""The options of `score`. `--help` imports this, so it imports no NumPy."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError
from knownbrain.core.options import (
    FILE,
    INTEGER,
    NUMBER,
    SWITCH,
    TEXT,
    Heading,
    Kind,
    Options,
    choice,
    number,
    option,
)
from knownbrain.core.spelling import spelled
from knownbrain.core.text import parse_fraction
from knownbrain.scoring.ready.catalogue import READY

TruthColumn = Literal["achieved", "recount", "apparent", "closest", "asked"]
Pairs = Literal["baseline", "all"]
ANY_RUN = " ".join(("--run", "--tool"))
# A sample size may come from np.ceil.
_COUNT = replace(INTEGER, read=lambda n: int(n) if number(n).is_integer() else INTEGER.read(n))
_FRACTION = Kind("25%", lambda v: parse_fraction(v) if type(v) is str else number(v), sizes=as_list)


@dataclass(frozen=True, kw_only=True)
class Power(Options):
    """The statistical test behind a scorecard's smallest detectable change and sample size.

    `power` lies between `alpha` and 1, and `slowing` is written as `0.25` or `"25%"`.

    Raises:
        InputError: A value is out of range.

    Examples:
        >>> kb.Power(power=0.8, slowing="50%")
        Power(samples=5, power=0.8, alpha=0.05, slowing=0.5)
    """

    samples: int = option(
        _COUNT,
        "How many subjects the t-test has that gives the smallest detectable change.",
        default=5,
        low=2,
        high=10**6,
    )
    power: float = option(
        NUMBER,
        "The statistical power behind the smallest detectable change and a trial's sample size.",
        default=0.95,
        metavar="P",
    )
    alpha: float = option(
        NUMBER,
        "The two-sided significance level. Confidence intervals are at 1 - alpha.",
        default=0.05,
        low=1e-6,
        high=1,
        metavar="P",
    )
    slowing: float = option(
        _FRACTION,
        "The part of the change that a treatment prevents, for a trial's sample size.",
        default=0.25,
        unit="%",
        above=0,
        high=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.alpha < self.power < 1:
            raise InputError(
                f"{spelled('--power')}: {self.power:g} is out of range. Give a probability below "
                f"1 and above the significance level, which is {self.alpha:g}."
            )


def _of_a_run(kind: Kind, help: str, **facts: Any) -> Any:
    return option(kind, help, needs=ANY_RUN, heading=Heading.RUN, **facts)


@dataclass(frozen=True, kw_only=True)
class ScoreOptions(Options):
    """The arguments of `score` that say what is scored, and how."""

    measured: Any = option(
        TEXT,
        "A tool's answers: tables, stats files, displacement fields, labels, or folders of them.",
        metavar="[TOOL=]FILE...",
        repeated=True,
    )
    run: Any = option(
        TEXT,
        "Run a tool on each {image}, each pair of {baseline} and {image}, each subject's {images}, "
        "or the whole data set as {bids}.",
        metavar="'[TOOL=]COMMAND'",
        repeated=True,
    )
    tools: Any = option(
        TEXT,
        f"Run a well-known tool that you have installed: {', '.join(READY)}.",
        flag="--tool",
        metavar="NAME",
        repeated=True,
    )
    measure: str | None = option(
        TEXT,
        "What a table or a bare number measures, if it does not say: volume_loss, pbvc, volume, "
        "thinning_mm, thickness, fa, md, or any other measure in the ground truth.",
        metavar="NAME",
    )
    region: str | None = option(
        TEXT,
        "The region of a bare number that a tool prints.",
        metavar="NAME",
        needs="--run",
        otherwise="the region that was changed",
    )
    convention: Any = option(
        TEXT,
        "How a tool's displacement fields and matrices are stored, such as itk or fsl-relative. "
        "`knownbrain field convert --help` lists the names.",
        metavar="[TOOL=]CONVENTION",
        repeated=True,
    )
    scans: Any = option(
        TEXT,
        "The id of each row's scan, for a table that only numbers its rows.",
        metavar="ID,ID,...",
        repeated=True,
    )
    truth: TruthColumn = option(
        choice("column of the truth", get_args(TruthColumn)),
        "The column of the ground truth to score against.",
        default="achieved",
        metavar="COLUMN",
    )
    pairs: Pairs = option(
        choice("choice of pairs", get_args(Pairs)),
        "With all, a tool of pairs also runs on every other ordered pair of a subject's scans, "
        "which shows its consistency.",
        default="baseline",
    )
    work: Any = _of_a_run(
        FILE,
        "The folder that keeps each run's files, so that the same command resumes.",
        metavar="DIR",
        otherwise="OUTPUT.runs",
    )
    timeout: float | None = _of_a_run(
        NUMBER, "Stop a run after this time, and count it as failed.", unit="seconds", above=0
    )
    rerun: bool = _of_a_run(SWITCH, "Repeat the runs that were kept from before.", default=False)
