"""The files of one ANTs registration, which are numbered by stage after a common prefix."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from knownbrain.core.errors import InputError

_LINEAR = "GenericAffine|DerivedInitialMovingTranslation|Translation|Rigid|Similarity|Affine"
_STAGE = re.compile(
    rf"(?P<prefix>.*?)(?P<number>\d?)(?:(?P<kind>{_LINEAR}|BSpline)\.(?:mat|txt)"
    r"|(?<!Inverse)Warp\.nii(?:\.gz)?)"
)


@dataclass(frozen=True)
class Stage:
    path: Path
    prefix: str
    number: int | None  # the older program ANTS writes just Warp and Affine.txt
    kind: str

    @property
    def is_warp(self) -> bool:
        return self.kind == "Warp"


def stage_of(path: Path) -> Stage | None:
    """By its name. An inverse warp is none."""
    if not (match := _STAGE.fullmatch(path.name)):
        return None
    number = int(match["number"]) if match["number"] else None
    return Stage(path, match["prefix"], number, match["kind"] or "Warp")


def stages_with(path: Path) -> list[Stage]:
    """All stages in the file's folder, the last first, as they act on a point of the fixed image.

    The list is empty if ANTs would not give that name.
    """
    if (own := stage_of(path)) is None:
        return []
    try:
        names = os.listdir(path.parent)  # noqa: PTH208
    except OSError:
        names = []
    beside = (path.with_name(name) for name in names if name.startswith(own.prefix))
    found = [s for s in map(stage_of, beside) if s and s.prefix == own.prefix and s.path != path]
    # Of two copies of a warp, .nii and .nii.gz, one will do.
    stages = list({(s.number, s.kind): s for s in [*sorted(found, key=str), own]}.values())
    pair = [s for s in stages if s.number == own.number and s.kind in ("Warp", "Affine")]
    if len(pair) == 2 and own in pair:
        return sorted(pair, key=lambda stage: not stage.is_warp)
    stages = [stage for stage in stages if stage.number is not None]
    # Names such as ses-01Warp and ses-02Warp are numbered by scan.
    if own.number is None or len({stage.kind for stage in stages}) == 1:
        return [own]
    return sorted(stages, key=lambda stage: -(stage.number or 0))


def earlier_stages(path: Path) -> list[Path]:
    """The files that move a point after this one."""
    paths = [stage.path for stage in stages_with(path)]
    return paths[paths.index(path) + 1 :] if paths else []


def forward_of(path: Path) -> Path | None:
    """The warp of which this is the inverse, if that has an affine beside it."""
    forward = path.with_name(path.name.replace("InverseWarp.nii", "Warp.nii"))
    return forward if forward != path and earlier_stages(forward) else None


def require_one_run(path: Path) -> None:
    """Raises `InputError` if two files beside it claim one stage."""
    stages = stages_with(path)
    repeated = len({stage.number for stage in stages}) < len(stages)
    if repeated and [stage.kind for stage in stages] != ["Warp", "Affine"]:
        names = ", ".join(stage.path.name for stage in stages)
        raise InputError(
            f"The files {names} repeat a stage, so they come from more than one run of ANTs. "
            "Remove those of the older run."
        )


def lacks_stages(path: Path) -> bool:
    """Whether its number says that stages came before it which are not in its folder."""
    if (own := stage_of(path)) is None or not own.number:
        return False
    numbers = [stage.number for stage in stages_with(path)]
    return numbers.count(own.number) == 1 and not set(range(own.number)) <= set(numbers)
