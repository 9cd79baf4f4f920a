"""The ready tools, and finding them on this machine. `--help` imports this, and so no NumPy."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from knownbrain import __version__
from knownbrain.core.errors import InputError, require_choice

_PATIENCE_SECONDS = 120
_VERSION = re.compile(r"\d+\.\d+[\w.+-]*")


@dataclass(frozen=True)
class Installation:
    place: str  # the folder of its programs, or the Python that has it
    version: str


@dataclass(frozen=True)
class Software:
    title: str
    find: Callable[[], Installation | None]
    remedy: str


def _output(*words: object) -> str:
    """Nothing, if it fails."""
    try:
        done = subprocess.run(
            list(map(str, words)),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if done.returncode else done.stdout.strip()


def _package_version(python: object, package: str) -> str:
    code = "import importlib.metadata as m, sys; print(m.version(sys.argv[1]))"
    return _output(python, "-c", code, package)


def _program(name: str, version: Callable[[Path], str], home: str = "") -> Installation | None:
    folders = [os.environ.get("PATH", os.defpath), os.environ.get(home)]
    if not (found := shutil.which(name, path=os.pathsep.join(filter(None, folders)))):
        return None
    number = _VERSION.search(version(program := Path(found).absolute()))
    return Installation(str(program.parent), number[0] if number else "unknown")


def _asked(program: Path) -> str:
    return _output(program, "--version")


def _of_samseg(program: Path) -> str:
    """It comes with FreeSurfer, or by itself from pip."""
    folder = program.resolve().parent
    if (stamp := folder.parent / "build-stamp.txt").is_file():
        return stamp.read_text("utf-8", "replace")
    return _package_version(folder / "python", "samseg")


def _package(name: str) -> Installation | None:
    """In this Python, or in any on PATH, since tools often need an environment of their own."""
    others = (
        shutil.which(own, path=p) for p in os.get_exec_path() for own in ("python3", "python")
    )
    for python in dict.fromkeys(filter(None, (sys.executable, *others))):
        if version := _package_version(python, name):
            return Installation(str(Path(python).absolute()), version)
    return None


def _by_conda(package: str) -> str:
    return f"`conda install -c conda-forge {package}`, and put its programs on PATH"


def _by_pip(package: str) -> str:
    return f"`pip install {package}`, here or in an environment whose bin folder is on PATH"


_ANTS = Software(
    "ANTs", lambda: _program("antsRegistration", _asked, "ANTSPATH"), _by_conda("ants")
)
_NIFTYREG = Software("NiftyReg", lambda: _program("reg_f3d", _asked), _by_conda("niftyreg"))
_SAMSEG = Software(
    "SAMSEG",
    lambda: _program("run_samseg", _of_samseg),
    "FreeSurfer, or with `pip install --pre samseg` in an environment of its own, and put "
    "run_samseg on PATH",
)
_GREEDY = Software("greedy", lambda: _package("picsl-greedy"), _by_pip("picsl-greedy"))
_CAT = Software("CAT-Surface", lambda: _package("cat-surf"), _by_pip("cat-surf"))

_PAIR = ("{baseline}", "{image}", "{baseline_labels}")
_SUBJECT = ("{baseline_labels}", "{scans}", "{images}")
_CROPPED = "on both scans cropped to 15 mm around the first one's brain"
_MASKED = "inside a brain mask from the baseline's labels, which were carried rigidly to each scan"
_ATROPOS = "antsAtroposN4.sh with three classes from k-means (-m 3 -n 5 -y 2 -y 3)"
_CORTEX = (
    "Those labels also served to fill the deep grey matter and the ventricles, to remove the "
    "cerebellum and the brainstem, and to name the regions"
)


@dataclass(frozen=True)
class ReadyTool:
    software: Software
    function: str  # in this package, which takes `placeholders`
    placeholders: tuple[str, ...]
    method: str  # follows "run as" in methods.md
    measure: str = "volume_loss"


READY: dict[str, ReadyTool] = {
    "atropos": ReadyTool(
        _ANTS,
        "segmentation:atropos",
        _SUBJECT,
        f"{_ATROPOS}, {_MASKED}. Volumes are the sums of its posteriors",
    ),
    "samseg": ReadyTool(
        _SAMSEG, "segmentation:samseg", ("{image}",), "run_samseg with its defaults, on each scan"
    ),
    "syn": ReadyTool(
        _ANTS,
        "registration:syn",
        _PAIR,
        f"antsRegistrationSyN.sh (rigid, affine and SyN) with its defaults, after N4, {_CROPPED}",
    ),
    "niftyreg": ReadyTool(
        _NIFTYREG,
        "registration:niftyreg",
        _PAIR,
        f"reg_aladin and then reg_f3d with their defaults, {_CROPPED}",
    ),
    "greedy": ReadyTool(
        _GREEDY,
        "registration:greedy",
        _PAIR,
        "an affine and then a deformable registration as in its quick start (-m WNCC 2x2x2 "
        f"-n 100x50x10 -sv), with unrounded warps (-wp 0), {_CROPPED}",
    ),
    "kellykapowski": ReadyTool(
        _ANTS,
        "thickness:kellykapowski",
        _SUBJECT,
        f"KellyKapowski with the settings of antsCorticalThickness.sh, after {_ATROPOS} {_MASKED}. "
        f"{_CORTEX}. Thickness is the mean over a region's grey voxels",
        "thinning_mm",
    ),
    "cat12": ReadyTool(
        _CAT,
        "thickness:cat12",
        _SUBJECT,
        "CAT12's AMAP segmentation and, at 0.5 mm, its projection-based thickness, with their "
        "defaults. This is not CAT12's whole pipeline: the bias correction and the first classes "
        f"were knownbrain's, {_MASKED}. {_CORTEX}. Thickness is the mean over a region's central "
        "surface",
        "thinning_mm",
    ),
}


def command_of(name: str) -> tuple[list[str], dict[str, str]]:
    """A ready tool's command, and what the manifest says of it.

    Raises:
        InputError: There is no such tool, or it is not installed.
    """
    require_choice("ready tool", name, READY)
    tool = READY[name]
    if not (found := tool.software.find()):
        raise InputError(
            f"{name} needs {tool.software.title}, which was not found. Get it with "
            f"{tool.software.remedy}."
        )
    # With the versions among its words, a kept run is repeated after an upgrade of either.
    versions = f"{tool.software.title} {found.version}, by knownbrain {__version__}"
    words = [sys.executable, "-P", "-m", __package__, name, versions, found.place, "{out}"]
    record = {"software": tool.software.title, **vars(found), "method": tool.method}
    return [*words, *tool.placeholders], record
