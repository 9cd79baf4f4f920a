"""What every change of anatomy is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, TypeAlias

from knownbrain.acquisition.base import Acquisition
from knownbrain.core.errors import InputError
from knownbrain.core.options import Kind, Option, Options, numbers
from knownbrain.truth.measures import Measure

if TYPE_CHECKING:
    from numpy.random import Generator

    from knownbrain.anatomy.anatomy import Anatomy

#: A change that is set up for one baseline. It is called once for each time, in their order.
Step: TypeAlias = "Callable[[Anatomy, float, Generator], Anatomy]"
MAX_TIMES = 99


def _increasing(given: object) -> list[float]:
    times: list[float] = numbers("").read(given)
    if not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"Give 1 to {MAX_TIMES} times.")
    if any(later <= earlier for earlier, later in pairwise(times)):
        listed = ", ".join(f"{time:g}" for time in times)
        raise InputError(
            f"The times {listed} do not increase. Sort them, with a point for decimals."
        )
    return times


TIMES = Option(
    Kind("1,2,3", _increasing),
    "One follow-up for each time, in the rates' unit, such as years. The baseline is at 0.",
    flag="--times",
    name="times",
    default=1,
)


@dataclass(frozen=True, eq=False)
class Change(Options, ABC):
    """A change of anatomy: a frozen dataclass of options, with `apply`.

    `Atrophy`, `Thinning`, `Lesions`, `Variability` and `Diffusion` are changes. One of your own
    needs only `apply`, and then combines with those in `simulate`. CONTRIBUTING.md shows one with
    options and a measure.

    Attributes:
        measures: What the ground truth gives of it, beside volume, thickness, FA and MD.
        order: Changes are applied from low to high. Atrophy has 1, and thinning 3.

    Examples:
        >>> class Lift(kb.Change):
        ...     def apply(self, anatomy, time, rng):
        ...         shift = 0.1 * time * anatomy.mask("hippocampus")[..., None] * [0, 0, 1]
        ...         return anatomy.displaced(kb.Field(shift, anatomy.grid))
        >>> anatomy = kb.load_anatomy("T1.mgz", seg="aparc+aseg.mgz")
        >>> result = kb.simulate(anatomy, [Lift()], times=2, scanner="none")
        >>> round(float(result.scans[1].forward.data.max()), 2)
        0.2
    """

    measures: ClassVar[Sequence[Measure]] = ()
    order: ClassVar[float] = 2
    needs_labels: ClassVar[bool] = False  # already for its baseline, so that a dry run must wait

    @abstractmethod
    def apply(self, anatomy: "Anatomy", time: float, rng: "Generator") -> "Anatomy":
        """The anatomy with all that this change has done to it from time 0 to `time`.

        Args:
            anatomy: The baseline, with the changes of a lower `order` at this time.
            time: In the unit of the change's rates.
            rng: For all that is random. It starts alike at every time of one subject.

        Returns:
            A new anatomy, as from `anatomy.displaced`.

        Examples:
            >>> anatomy = kb.load_anatomy(subject="bert")
            >>> kb.Thinning({"cortex": 0.1}).apply(anatomy, 2, np.random.default_rng(0))
            <Anatomy: a scan of ...; labels; surfaces; thinning>
        """

    # The rest is for changes that need more of the pipeline, and is not part of the public API.

    def check(
        self, anatomy: "Anatomy", changes: "Sequence[Change]", times: Sequence[float]
    ) -> None:
        """Refuse, before any work, an anatomy that lacks an input or changes that do not fit."""
        return

    def joined(self, later: "Change") -> "Change | None":
        """One change that does what both do, if they must not simply follow each other."""
        return None

    def combined(self, changes: "Sequence[Change]") -> "Sequence[Change]":
        """All the changes, with any in one that cannot be applied apart from this one."""
        return changes

    def baseline(self, anatomy: "Anatomy", times: Sequence[float], seed: int) -> "Anatomy":
        """The anatomy at time 0, with what this change adds to it."""
        return anatomy

    def prepare(self, baseline: "Anatomy", times: Sequence[float]) -> Step:
        """`apply`, with what all the times share. It refuses what it can, and solves nothing."""
        return self.apply

    def acquisitions(self, baseline: "Anatomy", seed: int) -> Sequence[Acquisition]:
        """Further scans that show it."""
        return ()


@dataclass(frozen=True, eq=False)
class PreparedChange(Change):
    """A change whose time points share work. It defines `prepare`, from which `apply` follows."""

    def apply(self, anatomy: "Anatomy", time: float, rng: "Generator") -> "Anatomy":
        self.check(anatomy, [self], [time])
        anatomy = self.baseline(anatomy, [time], int(rng.integers(2**31)))
        return self.prepare(anatomy, [time])(anatomy, time, rng)

    def prepare(self, baseline: "Anatomy", times: Sequence[float]) -> Step:
        return lambda anatomy, time, rng: anatomy
