"""`knownbrain field`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import knownbrain as kb
from knownbrain.cli import common
from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify

app = typer.Typer(
    no_args_is_help=True, help="Work with displacement fields from ANTs, FSL, MRtrix or knownbrain."
)

FieldFile = Annotated[Path, typer.Argument(metavar="FIELD", help="A displacement field.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
From = Annotated[
    common.Convention | None,
    typer.Option("--from", help="The input's convention, if it is not ITK's."),
]
To = Annotated[common.Convention, typer.Option("--to", help="The output's convention.")]
Moving = Annotated[
    Path | None,
    typer.Option(metavar="IMAGE", help="For FSL: the image that the warp points into (--in)."),
]
Reference = Annotated[
    Path | None,
    typer.Option(
        metavar="IMAGE", help="Write on this image's grid. [default: the first field's grid]"
    ),
]
Fixed = Annotated[Path | None, typer.Option(metavar="MASK", help="Voxels that must not be moved.")]


def _fixed(mask: Path | None, grid: Any) -> Any:
    from knownbrain.simulate.regridding import read_mask

    return mask and kb.Labels(read_mask(mask, grid), grid)


def _check_output(output: Path, inputs: Sequence[Path | None], force: bool, to: Any = None) -> None:
    from knownbrain.formats.warps import field_suffixes
    from knownbrain.formats.writing import VOLUME_SUFFIXES, check_output

    if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
        raise InputError(f"{output}: It is also an input, and those are never changed. Rename it.")
    check_output(output, field_suffixes(to) if to else VOLUME_SUFFIXES, force)


def _moving_grid(moving: Path | None, *conventions: str | None) -> Any:
    from knownbrain.formats.raw import read_raw
    from knownbrain.formats.warps import doubt_fsl_grid

    fsl = next((own for own in conventions if own and own.startswith("fsl")), None)
    if moving and not fsl:
        raise InputError("--moving applies only to FSL warps. Leave it out.")
    if not moving:
        doubt_fsl_grid(fsl, "name it with --moving")
    return read_raw(moving).grid if moving else None


def _reference_grid(reference: Path | None) -> Any:
    from knownbrain.formats.raw import read_raw

    return read_raw(reference).grid if reference else None


def _fields_among(paths: Sequence[Path], source: str | None) -> list[Path]:
    from knownbrain.formats.transforms import is_transform_file

    fields = [path for path in paths if not is_transform_file(path)]
    if source not in (None, "itk") and not fields:
        raise InputError("--from applies only to fields; transform files are ITK's. Leave it out.")
    return fields


def _done(output: Path, quiet: bool, remark: str = "") -> None:
    if not quiet:
        print(f"Wrote {output}.{remark}")


@app.command(no_args_is_help=True)
def jacobian(
    field: FieldFile,
    output: Output,
    source: From = None,
    moving: Moving = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write det(I + grad u): under 1 where the field shrinks, at or under 0 where it folds."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        _check_output(output, [field, moving], force)
        loaded = kb.load_field(field, source, moving=_moving_grid(moving, source))
        with blame(field):
            ratio = kb.jacobian(loaded)
        if folded := int((ratio.data <= 0).sum()):
            notify(f"{field} folds in {folded:,} voxels.", routine=False)
        kb.save_volume(ratio, output, force=force)
    _done(output, quiet, f" It runs from {ratio.data.min():.4g} to {ratio.data.max():.4g}.")


@app.command(no_args_is_help=True)
def invert(
    field: FieldFile,
    output: Output,
    source: From = None,
    moving: Moving = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write the inverse, on the same grid, as an ITK field."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        _check_output(output, [field, moving], force, "itk")
        loaded = kb.load_field(field, source, moving=_moving_grid(moving, source))
        with blame(field):
            inverse = kb.invert(loaded)
        kb.save_field(inverse, output, force=force)
    _done(output, quiet)


@app.command(no_args_is_help=True)
def compose(
    fields: Annotated[
        list[Path],
        typer.Argument(metavar="FIRST THEN...", help="Displacement fields or ITK transform files."),
    ],
    output: Output,
    source: From = None,
    reference: Reference = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write the ITK field that moves a point by FIRST and then by each next field.

    Give forward fields from the earliest to the latest, and backward fields the other way round.
    Transform files (.txt, .tfm, .mat) have no grid, so without a field they need --reference.
    """
    with common.running(threads=threads, quiet=quiet, debug=debug):
        from knownbrain.formats.transforms import load_chain
        from knownbrain.formats.warps import doubt_fsl_grid

        if _fields_among(fields, source) and len(fields) < 2 and not reference:
            raise InputError("There is only one field. Give two or more to compose.")
        _check_output(output, [*fields, reference], force, "itk")
        doubt_fsl_grid(source)
        total = load_chain(fields, _reference_grid(reference), source)
        kb.save_field(total, output, force=force)
    _done(output, quiet)


@app.command(no_args_is_help=True)
def apply(
    field: Annotated[
        list[Path],
        typer.Argument(metavar="FIELD...", help="Displacement fields or ITK transform files."),
    ],
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="The image or labels to warp.")],
    output: Output,
    interpolation: Annotated[
        Literal["cubic", "linear", "nearest", "label"],
        typer.Option(help="label is nearest, and writes whole ids."),
    ] = "cubic",
    source: From = None,
    reference: Reference = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write IMAGE(x + u(x)) on the field's grid. A result's backward field makes its follow-up.

    Several fields are composed as by `field compose`, so that IMAGE is resampled only once.
    Transform files (.txt, .tfm, .mat) have no grid, so without a field they need --reference.
    """
    with common.running(threads=threads, quiet=quiet, debug=debug):
        from knownbrain.formats.transforms import load_chain
        from knownbrain.formats.warps import doubt_fsl_grid

        _check_output(output, [*field, image, reference], force)
        if _fields_among(field, source) and len(field) > 1:
            doubt_fsl_grid(source)
        volume: Any = kb.load_labels(image) if interpolation == "label" else kb.load_image(image)
        loaded = load_chain(field, _reference_grid(reference), source, moving=volume.grid)
        warped = kb.warp(volume, loaded, None if interpolation == "label" else interpolation)
        if volume.data.any() and not warped.data.any():
            raise InputError(
                f"{image}: The field does not reach it. Check that they share a space."
            )
        kb.save_volume(warped, output, force=force)
    _done(output, quiet)


@app.command(no_args_is_help=True)
def convert(
    field: FieldFile,
    output: Output,
    source: From = None,
    to: To = "itk",
    moving: Moving = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write the same field for another tool."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        _check_output(output, [field, moving], force, to)
        grid = _moving_grid(moving, source, to)
        kb.save_field(
            kb.load_field(field, source, moving=grid), output, to, moving=grid, force=force
        )
    _done(output, quiet)


@app.command(no_args_is_help=True)
def repair(
    field: FieldFile,
    output: Output,
    floor: Annotated[
        float, typer.Option(metavar="J", help="The least Jacobian to leave at any corner.")
    ] = 0.02,
    fixed: Fixed = None,
    source: From = None,
    moving: Moving = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write the field without its folds, in the same convention. Only voxels near one move."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        _check_output(output, [field, moving, fixed], force, source or "itk")
        loaded = kb.load_field(field, source, moving=(grid := _moving_grid(moving, source)))
        held = _fixed(fixed, loaded.grid)
        with blame(field):
            repaired = kb.unfold(loaded, floor=floor, fixed=held)
        kb.save_field(repaired, output, source or "itk", moving=grid, force=force)
        moved = ((repaired.data - loaded.data) ** 2).sum(axis=3) ** 0.5
    remark = f" {(moved > 0).sum():,} voxels moved, by up to {moved.max():.2g} mm."
    _done(output, quiet, remark if moved.any() else " It had no fold, and is unchanged.")


@app.command(no_args_is_help=True)
def match(
    target: Annotated[
        Path, typer.Argument(metavar="JACOBIAN", help="New volume over old, and 0 where free.")
    ],
    output: Output,
    start: Annotated[
        Path | None, typer.Option(metavar="FIELD", help="Stay near this. [default: no movement]")
    ] = None,
    fixed: Fixed = None,
    source: From = None,
    moving: Moving = None,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    debug: common.Debug = False,
) -> None:
    """Write a smooth ITK field that has this Jacobian, and no fold."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        from knownbrain.simulate.regridding import onto

        if (source or moving) and not start:
            raise InputError("--from and --moving describe --start. Give that too, or neither.")
        _check_output(output, [target, start, moving, fixed], force, "itk")
        wanted, near = kb.load_image(target), None
        if start:
            near = kb.load_field(start, source, moving=_moving_grid(moving, source))
            wanted = onto(wanted, near.grid, target, "nearest")
        held = _fixed(fixed, wanted.grid)
        with blame(target):
            matched = kb.match_jacobian(wanted, near, fixed=held)
        kb.save_field(matched, output, force=force)
    _done(output, quiet)
