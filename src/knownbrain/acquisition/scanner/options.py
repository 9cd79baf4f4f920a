"""Which of the scanner's effects to add."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from knownbrain.core.errors import InputError
from knownbrain.core.options import FRACTION, SWITCH, Heading, Options, choice, numbers, option
from knownbrain.core.text import parse_fraction

OWN_NOISE = "own"
LARGEST_MOTION = 10.0  # in mm and in degrees
Preset = Literal["none", "retest", "multisite"]
ON_INTENSITY = ("noise", "bias", "contrast", "ghosting", "ringing")
_NO_EFFECT: dict[str, Any] = dict.fromkeys(ON_INTENSITY, 0.0)
_NO_EFFECT |= {"distortion": 0.0, "reposition": (0.0, 0.0)}
# docs/scanner.md says where these sizes come from.
_RETEST = {"noise": OWN_NOISE, "bias": "10%", "reposition": (2.0, 2.0)}
_MULTISITE = {"noise": OWN_NOISE, "bias": "20%", "reposition": (3.0, 4.0)}
_MULTISITE |= {"contrast": "15%", "distortion": "1%"}
_PRESETS: dict[str, dict[str, Any]] = {"none": {}, "retest": _RETEST, "multisite": _MULTISITE}
_NOISE = replace(FRACTION, sizes=lambda value: () if value == OWN_NOISE else FRACTION.sizes(value))
_MOVEMENT = numbers("MM,DEGREES", 2)
_effect = partial(option, unit="%", low=0)


@dataclass(frozen=True, kw_only=True)
class Scanner(Options):
    """The scanner's effects, which are sampled anew for each scan.

    Sizes are written as `"3%"` or `0.03`. One that is left out is the preset's, or else 0. Under
    `"retest"` and `"multisite"`, the input's own noise is removed, and the baseline is acquired
    anew as every follow-up is. Under `"none"`, the baseline keeps its place and its noise.

    Examples:
        >>> kb.Scanner(preset="retest", bias="5%").reposition
        (2.0, 2.0)
    """

    heading = Heading.SCANNER

    preset: Preset = option(
        choice("scanner", _PRESETS),
        "Acquire every scan anew: on the same scanner another day (retest), or on another scanner "
        "(multisite). An option for a single effect overrides that part.",
        default="none",
        flag="--scanner",
        heading=Heading.MAIN,
    )
    noise: float | str | None = _effect(
        _NOISE,
        "The sigma of Rician noise, over the white matter's intensity. `own` replaces the input's "
        "noise by fresh noise of the same kind.",
        high=1,
        metavar="3%",
    )
    bias: float | str | None = _effect(
        FRACTION, "A bias field. 20% runs from 0.9 to 1.1 over the brain.", high=1, metavar="20%"
    )
    contrast: float | str | None = _effect(
        FRACTION, "A change of contrast, by a gamma within this of 1.", high=0.5, metavar="10%"
    )
    ghosting: float | str | None = _effect(
        FRACTION, "The strength of a ghost, half the field of view away.", high=0.5, metavar="5%"
    )
    ringing: float | str | None = _effect(
        FRACTION, "Gibbs ringing, from cutting off this much of k-space.", high=0.8, metavar="20%"
    )
    distortion: float | str | None = _effect(
        FRACTION,
        "Gradient distortion: the largest error of gain and bend.",
        high=0.03,
        metavar="0.5%",
    )
    reposition: tuple[float, float] = option(
        _MOVEMENT, "Shift and turn the head by up to this on each axis.", low=0, high=30
    )
    resample_baseline: bool = option(
        SWITCH,
        "Resample the baseline as well, so that all time points are equally smoothed.",
        default=False,
    )
    motion: tuple[float, float] = option(
        _MOVEMENT,
        "Motion artefacts, from a head that moves this far during a scan.",
        default=(0.0, 0.0),
        low=0,
        high=LARGEST_MOTION,
    )
    voxel_size: tuple[float, float, float] | None = option(
        numbers("X,Y,Z", 3),
        "Acquire larger voxels: from left to right, back to front and foot to head.",
        unit="mm",
        above=0,
        high=30,
        metavar="X,Y,Z",
    )
    baseline_noise: float | str | None = _effect(
        FRACTION,
        "The baseline's Rician noise, where it differs from the follow-ups'.",
        high=1,
        metavar="3%",
    )
    baseline_motion: tuple[float, float] | None = option(
        _MOVEMENT,
        "The baseline's motion, where it differs from the follow-ups'.",
        low=0,
        high=LARGEST_MOTION,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (_NO_EFFECT | _PRESETS[self.preset]).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def of_scan(self, number: int) -> "Scanner":
        """With the effects that hold for one scan. 0 is the baseline."""
        own: dict[str, Any] = {"noise": self.baseline_noise, "motion": self.baseline_motion}
        own = {name: size for name, size in own.items() if size is not None and not number}
        return replace(self, **own) if own else self

    def size_of(self, name: str) -> float:
        """The size of an effect as a fraction. The input's own noise counts as 0."""
        own = name == "noise" and self.noise == OWN_NOISE
        return 0.0 if own else parse_fraction(str(getattr(self, name)))

    @property
    def moves(self) -> bool:
        """Whether the head lies differently in each scan."""
        return any(self.reposition) or self.size_of("distortion") > 0

    @property
    def reacquires(self) -> bool:
        """Whether the baseline is acquired anew, as the follow-ups are."""
        return self.preset != "none"

    @property
    def denoises(self) -> bool:
        """Whether the input's own noise is removed."""
        return self.reacquires or self.noise == OWN_NOISE

    @property
    def has_own_space(self) -> bool:
        """Whether the baseline may lie elsewhere than the input, or on another grid."""
        return (self.reacquires and self.moves) or self.voxel_size is not None

    @property
    def alters_intensity(self) -> bool:
        """Whether anything follows the resampling."""
        sized = any(self.size_of(name) for name in ON_INTENSITY) or bool(self.baseline_noise)
        shaken = any((*self.motion, *(self.baseline_motion or ())))
        return sized or shaken or self.denoises or self.voxel_size is not None


def as_scanner(given: Scanner | Preset | None) -> Scanner:
    if isinstance(given, str):
        return Scanner(preset=given)
    if not isinstance(given, Scanner | None):
        raise InputError('Give `scanner` as "retest", "multisite", "none" or Scanner(...).')
    return given or Scanner()


def _without_the_presets_moves(scanner: Scanner) -> Scanner:
    preset = Scanner(preset=scanner.preset)
    same = (n for n in ("reposition", "distortion") if getattr(scanner, n) == getattr(preset, n))
    return replace(scanner, **{name: _NO_EFFECT[name] for name in same})


def stays_in_place(scanner: Scanner) -> bool:
    """Whether no effect on geometry is asked for, apart from a preset's."""
    scanner = _without_the_presets_moves(scanner)
    return not (scanner.moves or scanner.resample_baseline or scanner.voxel_size)


def in_place(scanner: Scanner, refusal: str) -> Scanner:
    """For scans that must stay on the input's grid. A preset loses its effects on geometry."""
    if not stays_in_place(scanner):
        raise InputError(refusal)
    return _without_the_presets_moves(scanner)
