"""Which scanner effects to add, and what each scan draws at random."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from knownbrain.core.errors import InputError, blame
from knownbrain.core.text import parse_share
from knownbrain.fields.motion import Motion

_LARGEST = {
    "noise": 1,
    "bias": 1,
    "contrast": 0.5,
    "ghosting": 0.5,
    "ringing": 0.8,
    "distortion": 0.03,
}
# Each effect has a stream of its own, so that adding one leaves the others as they were.
_STREAMS = ("noise", "bias", "contrast", "ghosting", "reposition", "distortion")


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """Effects that are drawn anew for each scan. Shares are written as `"3%"` or `0.03`.

    Effects on intensity apply to the baseline too. Those on geometry are relative to it.
    """

    noise: float | str = 0.0  # Rician sigma, as a share of the white matter's intensity
    bias: float | str = 0.0  # 20 % runs from 0.9 to 1.1 over the brain
    contrast: float | str = 0.0  # a gamma within this share of 1, about the white matter
    ghosting: float | str = 0.0  # the strength of a copy, half the field of view away
    ringing: float | str = 0.0  # the share of k-space that is cut off along each axis
    distortion: float | str = 0.0  # the largest error of each gradient's gain, and of its bend
    reposition: tuple[float, float] = (0.0, 0.0)  # the largest shift in mm and turn in degrees
    resample_baseline: bool = False  # blur the baseline as interpolation blurs the follow-ups

    def __post_init__(self) -> None:
        for name, largest in _LARGEST.items():
            with blame(name):
                if not 0 <= self.share(name) <= largest:
                    raise InputError(f"It is out of range. Give 0 to {100 * largest:g}%.")
        pair = self.reposition if isinstance(self.reposition, tuple | list) else ()
        if len(pair) != 2 or not all(isinstance(v, Real) and 0 <= float(v) <= 30 for v in pair):
            raise InputError("reposition: Give millimetres and degrees, each from 0 to 30.")

    def share(self, name: str) -> float:
        return parse_share(str(getattr(self, name)))

    @property
    def moves(self) -> bool:
        return any(self.reposition) or self.share("distortion") > 0

    @property
    def alters_intensity(self) -> bool:
        return any(self.share(name) for name in _LARGEST if name != "distortion")


def as_scanner(given: Scanner | None) -> Scanner:
    if not isinstance(given, Scanner | None):
        raise InputError("Give `scanner` as Scanner(...).")
    return given or Scanner()


def check_seed(seed: object) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")


@dataclass(frozen=True)
class Draw:
    """The randomness of one scan."""

    scanner: Scanner
    seed: int
    scan: int  # 0 is the baseline

    def stream(self, effect: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.scan, _STREAMS.index(effect)])

    @property
    def gamma(self) -> float:
        return 1 + self.scanner.share("contrast") * self.stream("contrast").uniform(-1, 1)

    @property
    def ghost_axis(self) -> int:
        """Phase is encoded from left to right (0) or from back to front (1)."""
        return int(self.stream("ghosting").integers(2))

    def motion(self, centre: np.ndarray) -> Motion | None:
        """From a point of this scan to the same point of the anatomy, about the brain's centre."""
        if self.scan == 0 or not self.scanner.moves:
            return None
        from scipy.spatial.transform import Rotation

        shift, angles = self.stream("reposition").uniform(-1, 1, (2, 3))
        matrix = np.eye(4)
        turn = Rotation.from_euler("xyz", angles * self.scanner.reposition[1], degrees=True)
        matrix[:3, :3] = turn.as_matrix()
        matrix[:3, 3] = centre - matrix[:3, :3] @ centre + shift * self.scanner.reposition[0]
        gain, cubic = self.scanner.share("distortion") * self.stream("distortion").uniform(
            -1, 1, (2, 3)
        )
        return Motion(matrix, centre, gain, cubic)

    def record(self, centre: np.ndarray) -> dict[str, Any]:
        record: dict[str, Any] = {}
        if (motion := self.motion(centre)) is not None:
            record["scan_to_anatomy"] = {name: v.tolist() for name, v in vars(motion).items()}
        if self.scanner.share("contrast"):
            record["gamma"] = self.gamma
        if self.scanner.share("ghosting"):
            record["ghost_axis"] = "xy"[self.ghost_axis]
        return record
