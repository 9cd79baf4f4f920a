"""Displacement fields as ITK and ANTs, FSL and MRtrix store them. See docs/conventions.md."""

import os
from typing import Literal, get_args

import numpy as np

from knownbrain.core.errors import InputError, blame, require_choice
from knownbrain.core.grid import Grid
from knownbrain.core.itk import LPS_TO_RAS
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Field
from knownbrain.formats.raw import VECTOR_INTENT, Raw, Source, describe, read_raw
from knownbrain.formats.writing import (
    ITK_SUFFIXES,
    NIFTI_SUFFIXES,
    check_output,
    whole_file,
    write_nifti,
    write_with_itk,
)

Convention = Literal["itk", "fsl-relative", "fsl-absolute", "mrtrix", "mrtrix-deformation"]
_RAS_DISPLACEMENT_INTENT = 1006
_FNIRT_FIELD_INTENT = 2006
_CONVERT = "first run `knownbrain field convert` with --moving"


def field_suffixes(convention: Convention) -> tuple[str, ...]:
    return NIFTI_SUFFIXES + (ITK_SUFFIXES if convention == "itk" else ())


def doubt_fsl_grid(convention: str | None, remedy: str = _CONVERT) -> None:
    """For a warp that is used without `moving`."""
    if convention and convention.startswith("fsl"):
        notify(
            "The FSL warp is taken to point into an image on its own grid. "
            f"If that image has another grid, this is wrong: {remedy}.",
            routine=False,
        )


def load_field(
    source: Source | Raw, convention: Convention | None = None, *, moving: Grid | None = None
) -> Field:
    """Read a field. Only ITK's files say what they are; the others need their `convention`.

    An FSL warp also depends on `moving`, the grid that it points into. The default is its own.
    """
    with blame(describe(source)):
        raw = read_raw(source)
        convention = _checked_convention(raw, convention)
        values = np.array(raw.data.reshape(*raw.grid.shape, 3, order="F"), np.float32, order="F")
        if not np.isfinite(values).all():
            raise InputError("The field holds NaN or infinite values. Replace them with 0.")
        if convention == "itk":
            if raw.intent != _RAS_DISPLACEMENT_INTENT:
                values *= LPS_TO_RAS.astype(np.float32)
            return Field(values, raw.grid)
        to_stored = _storage_map(convention, raw.grid, moving or raw.grid)
        inverse = np.linalg.inv(to_stored[:, :3])
        to_world = np.hstack([inverse, -inverse @ to_stored[:, 3:]])
        return Field(_transform(values, to_world), raw.grid)


def save_field(
    field: Field,
    path: str | os.PathLike[str],
    convention: Convention = "itk",
    *,
    moving: Grid | None = None,
    force: bool = False,
) -> None:
    """Write a field for another tool. `moving` is as for `load_field`."""
    require_choice("field convention", convention, get_args(Convention))
    with whole_file(check_output(path, field_suffixes(convention), force)) as draft:
        if draft.name.endswith(ITK_SUFFIXES):
            write_with_itk(draft, field.data * LPS_TO_RAS.astype(np.float32), field.grid)
        elif convention == "itk":
            write_nifti(draft, field, intent=VECTOR_INTENT)
        else:
            values = _transform(
                field.data, _storage_map(convention, field.grid, moving or field.grid)
            )
            # FSL takes a file with its own intent code for a relative warp, whatever it is told.
            intent = _FNIRT_FIELD_INTENT if convention == "fsl-relative" else 0
            write_nifti(draft, Field(values, field.grid), intent=intent)


def _checked_convention(raw: Raw, convention: Convention | None) -> Convention:
    require_choice("field convention", convention, (None, *get_args(Convention)))
    if raw.data.shape[3:] not in ((3,), (1, 3)):
        raise InputError(f"Its shape is {raw.data.shape}. A field has three values a voxel.")
    says_itk = raw.data.ndim == 5 and raw.intent in (VECTOR_INTENT, _RAS_DISPLACEMENT_INTENT)
    says_fsl = raw.intent == _FNIRT_FIELD_INTENT
    if says_itk and convention not in (None, "itk"):
        raise InputError(f"Its header says ITK, not {convention}. Leave the convention out.")
    if says_fsl and not (convention or "").startswith("fsl"):
        raise InputError("It is an FSL warp. Name its convention: fsl-relative or fsl-absolute.")
    if convention is None and not says_itk:
        names = ", ".join(get_args(Convention))
        raise InputError(f"The file does not say which tool made it. Name its convention: {names}.")
    return convention or "itk"


def _fsl_coordinates(grid: Grid) -> np.ndarray:
    """From a voxel index to FSL's millimetres, whose first axis flips in right-handed files."""
    matrix = np.diag([*grid.spacing, 1])
    if np.linalg.det(grid.affine) > 0:
        matrix[0] = -matrix[0, 0], 0, 0, matrix[0, 0] * (grid.shape[0] - 1)
    return matrix


def _storage_map(convention: Convention, grid: Grid, moving: Grid) -> np.ndarray:
    """The 3x7 matrix from (RAS displacement, voxel index, 1) to the stored values."""
    fsl = convention.startswith("fsl")
    frame = _fsl_coordinates(moving) @ np.linalg.inv(moving.affine) if fsl else np.eye(4)
    position = frame @ grid.affine
    if convention in ("fsl-relative", "mrtrix"):
        position -= _fsl_coordinates(grid) if fsl else grid.affine
        position[np.abs(position) < 1e-9] = 0  # so that still voxels stay exactly still
    return np.hstack([frame[:3, :3], position[:3]])


def _transform(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    out = np.empty(values.shape, np.float32, order="F")
    in_plane = np.moveaxis(np.indices(values.shape[:2]), 0, -1) @ matrix[:, 3:5].T + matrix[:, 6]
    for k in range(values.shape[2]):
        out[:, :, k] = values[:, :, k] @ matrix[:, :3].T + in_plane + k * matrix[:, 5]
    return out
