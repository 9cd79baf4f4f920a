"""The fields that give each subject a brain of their own."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Field
from knownbrain.diffusion.eigen import Eigen
from knownbrain.fields.algebra import on_grid
from knownbrain.fields.jacobian import jacobian
from knownbrain.formats.raw import Source, describe
from knownbrain.formats.warps import Convention, load_field
from knownbrain.results.manifest import read_manifest
from knownbrain.results.result import Result

WarpSource: TypeAlias = Source | Field | Result
_COVERED = 0.9


def each_scans_warp(given: Sequence[WarpSource], subjects: int, times: int) -> list[Source | Field]:
    """For each scan in order, or none. A result stands for its scans' backward fields."""
    fields = [field for source in given for field in _fields_of(source)]
    makers = {_manifest_of(source).get("command") for source in given}
    series = len(fields) == times and (makers == {"atrophy"} or times < subjects)
    if len(fields) <= 1:
        return fields * (subjects * times)
    # New brains are different people, and never one person's times.
    if "variability" not in makers and (series or len(fields) == subjects * times):
        if times > 1:
            notify(f"Each {'time' if series else 'scan'} takes a field of its own.")
        return fields * (subjects * times // len(fields))
    if len(fields) < subjects:
        raise InputError(
            f"There are {len(fields)} fields for {subjects} subjects. Give one for each subject, "
            "one for each scan, one for each time, or one for all."
        )
    if len(fields) > subjects:
        notify(
            f"There are {len(fields)} fields, and each subject takes one of the first {subjects}."
        )
    return [field for field in fields[:subjects] for _ in range(times)]


def _manifest_of(source: WarpSource) -> Mapping[str, Any]:
    """Empty, unless it is a result."""
    if isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir():
        return read_manifest(Path(source).expanduser())
    return source.manifest if isinstance(source, Result) else {}


def _fields_of(source: Any) -> list[Source | Field]:
    if not (manifest := _manifest_of(source)):
        if describe(source).endswith("forward.nii.gz"):
            raise InputError(
                f"{describe(source)}: A forward field would move the brain the wrong way. Give "
                "the backward one beside it, or the whole result folder."
            )
        return [source]
    if manifest.get("command") not in ("atrophy", "variability"):
        raise InputError(
            f"{describe(source)}: It has no fields. Give a result of `variability` or `atrophy`."
        )
    scans = [n for n, own in manifest["scans"].items() if own.get("baseline", "00") == "00"][1:]
    if isinstance(source, Result):
        return [field for n in scans if (field := source.scans[int(n)].backward)]
    return [Path(source).expanduser() / n / "backward.nii.gz" for n in scans]


def load_warp(source: Source | Field, convention: Convention | None, atlas: Eigen) -> Field:
    """On the atlas's grid."""
    with blame(describe(source)):
        field = source if isinstance(source, Field) else load_field(source, convention)
        points = atlas.grid.to_world(np.argwhere(atlas.mask)[:: len(atlas.values) // 5000 + 1])
        if (covered := field.grid.contains(field.grid.to_indices(points)).mean()) < _COVERED:
            raise InputError(
                f"Its grid ({field.grid.words}) covers only {covered:.0%} of the tensors. Give a "
                "field in their space."
            )
        field = on_grid(field, atlas.grid)
        if min(atlas.grid.shape) < 2 or not jacobian(field).data.min() > 0:
            raise InputError(
                "It folds on the tensors' grid. Mend it with `knownbrain field repair`."
            )
    return field
