"""`knownbrain dwi`"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import knownbrain as kb
from knownbrain.cli import common, summary
from knownbrain.cli.common import option
from knownbrain.core.errors import InputError

_NEEDS = {
    "spread": "population",
    "vary": "population",
    "warp_from": "warp",
    "growing": "times",
} | dict.fromkeys(("lesion", "own_lesions"), "pathology")


def dwi(
    context: typer.Context,
    tensors: Annotated[
        Path, typer.Argument(metavar="TENSORS", help="A tensor image, or a raw diffusion scan.")
    ],
    output: common.Output,
    controls: Annotated[int, option("N", "How many subjects without pathology.")] = 0,
    patients: Annotated[int, option("N", "How many with it.")] = 0,
    layout: Annotated[
        Literal["fsl", "ants", "mrtrix", "dipy"] | None,
        typer.Option(help="The program that wrote the tensors."),
    ] = None,
    tensor_unit: Annotated[
        Literal["mm2/s", "m2/s", "um2/ms"] | None,
        typer.Option(help="Needed only if the b-values are in other units."),
    ] = None,
    b0: Annotated[Path | None, option("IMAGE", "The image without diffusion weighting.")] = None,
    mask: Annotated[Path | None, option("IMAGE", "Outside it, there is no signal.")] = None,
    bval: Annotated[Path | None, option("FILE", "FSL's b-values.")] = None,
    bvec: Annotated[Path | None, option("FILE", "FSL's directions.")] = None,
    scheme: Annotated[
        Path | None, option("FILE", "A table of MRtrix, or a scheme or direction file of Camino.")
    ] = None,
    directions: Annotated[int | None, option("N", "Generate this many even directions.")] = None,
    shells: Annotated[
        str | None, option("1000,2000", "The b-values for bare directions. [default: 1000]")
    ] = None,
    b0_volumes: Annotated[int | None, option("N", "How many precede those. [default: 1]")] = None,
    seg: Annotated[
        Path | None, option("LABELS", "In any atlas. [default: 1 where FA is above 0.2]")
    ] = None,
    label_table: Annotated[Path | None, option("FILE", "Their ids and names.")] = None,
    fa_threshold: Annotated[float, option("FA", "Of that default label.")] = 0.2,
    pathology: Annotated[
        list[str] | None,
        option(
            "LABEL=-5%,+5%[,EXTENT]",
            "The change of the axial and the radial diffusivity, in all of a label, in a share "
            "such as 30%, or in a count of voxels.",
        ),
    ] = None,
    lesion: Annotated[
        Literal["connected", "scattered"], typer.Option(help="The shape of a part of a label.")
    ] = "connected",
    own_lesions: Annotated[
        bool, typer.Option("--own-lesions", help="Draw each patient's lesion anew.")
    ] = False,
    no_cap: Annotated[
        bool, typer.Option("--no-cap", help="Let the second eigenvalue pass the first.")
    ] = False,
    times: Annotated[str, option("0,1,2", "A scan for each. Changes compound from time 0.")] = "1",
    growing: Annotated[bool, typer.Option("--growing", help="Lesions grow with time.")] = False,
    population: Annotated[
        list[Path] | None, option("FILE...", "Registered tensor images, for subjects to vary as.")
    ] = None,
    spread: Annotated[float, option("SD", "Of that variability.")] = 1,
    vary: Annotated[Literal["all", "labels"], typer.Option(help="Which voxels vary.")] = "all",
    warp: Annotated[
        list[Path] | None,
        option("DIR|FIELD...", "A result of `variability` or `atrophy`, or backward fields."),
    ] = None,
    warp_from: Annotated[
        common.Convention | None, option("CONVENTION", "Those fields', as in `field --from`.")
    ] = None,
    sigma: Annotated[float | None, option("S", "Of the Rician noise. [default: none]")] = None,
    snr: Annotated[float | None, option("N", "Or the labels' mean b0 over sigma.")] = None,
    noise_from: Annotated[Path | None, option("SCAN", "Or sigma from its background.")] = None,
    seed: common.Seed = 0,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    no_report: common.NoReport = False,
    debug: common.Debug = False,
) -> None:
    """Make diffusion scans of controls, and of patients whose pathology is known.

    --pathology may be repeated, and the later one wins. LABEL may be `all`. For example:

    \b
      knownbrain dwi dti_tensor.nii.gz --layout fsl --b0 dti_S0.nii.gz --directions 30 \\
          --pathology wm=-5%,+5%,500 --controls 10 --patients 10 --snr 20 -o cohort
    """
    with common.running(threads=threads, quiet=quiet, debug=debug):
        from knownbrain.results.folder import check_folder

        common.check_companions(context.meta["order"], _NEEDS)
        if seg and "fa_threshold" in context.meta["order"]:
            raise InputError("--fa-threshold stands in for --seg. Give one of them.")
        check_folder(output, force=force, inputs=[tensors])
        same: Any = (
            *("controls", "patients", "layout", "tensor_unit", "b0", "mask", "bval", "bvec"),
            *("scheme", "directions", "b0_volumes", "seg", "label_table", "fa_threshold", "lesion"),
            *("growing", "spread", "vary", "sigma", "snr", "noise_from", "seed"),
        )
        result = kb.simulate_dwi(
            tensors,
            **{name: context.params[name] for name in same},
            shells=None if shells is None else common.parse_numbers("--shells", shells),
            pathology=pathology or (),
            own_lesions=own_lesions,
            cap=not no_cap,
            times=common.parse_numbers("--times", times),
            population=population or (),
            warps=warp or (),
            warp_convention=warp_from,
        )
        common.save(result, output, force=force, no_report=no_report)
    if not quiet:
        summary.print_summary(result, output, no_report=no_report)
