"""`knownbrain atrophy`"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from knownbrain.cli import common
from knownbrain.core.errors import InputError, blame
from knownbrain.core.text import parse_number


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def atrophy(
    context: typer.Context,
    image: Annotated[Path, typer.Argument(metavar="T1", help="The baseline scan.")],
    output: Annotated[Path, _option("DIR", "The result folder.", "--output", "-o")],
    seg: Annotated[
        Path, _option("LABELS", "FreeSurfer ids, or 0 fixed, 1 CSF, 2 grey and 3 white matter.")
    ],
    label_table: Annotated[
        Path | None, _option("FILE", "Id, name and tissue class, for any other atlas.")
    ] = None,
    mask: Annotated[
        Path | None, _option("IMAGE", "The intracranial space. Its unlabelled part is CSF.")
    ] = None,
    rim: Annotated[
        float | None, _option("MM", "CSF to add around the tissue. [default: 3, if it is missing]")
    ] = None,
    rate: Annotated[
        list[str] | None, _option("REGION=4%", "The share that a region loses. Negative is growth.")
    ] = None,
    table: Annotated[
        list[Path] | None, _option("FILE", "Regions and rates, as CSV, TSV or xlsx.")
    ] = None,
    negate_table: Annotated[
        bool, typer.Option("--negate-table", help="Read a table's negative values as loss.")
    ] = False,
    maps: Annotated[
        list[Path] | None, _option("IMAGE", "The share that each voxel loses.", "--map")
    ] = None,
    sphere: Annotated[
        list[str] | None, _option("X,Y,Z,R=7%", "A rate for the tissue in a sphere, in RAS mm.")
    ] = None,
    model: Annotated[
        Literal["biomechanical"], typer.Option(help="The model of Khanal et al. (2017).")
    ] = "biomechanical",
    scheme: Annotated[
        Literal["exact", "div6", "div12"],
        typer.Option(help="exact makes the Jacobian 1 - rate. The others are the paper's."),
    ] = "exact",
    mu: Annotated[
        list[str] | None, _option("[TISSUE=]N", "Shear modulus, as 2 or csf=0.1. [default: 1]")
    ] = None,
    lame: Annotated[
        list[str] | None, _option("[TISSUE=]N", "First Lame parameter. [default: 0]", "--lambda")
    ] = None,
    k: Annotated[
        list[str] | None, _option("[TISSUE=]N", "Compressibility. [default: 1 in CSF]", "--k")
    ] = None,
    mu_image: Annotated[Path | None, _option("IMAGE", "mu for each voxel.")] = None,
    lambda_image: Annotated[Path | None, _option("IMAGE", "lambda for each voxel.")] = None,
    lambda_tensor: Annotated[Path | None, _option("IMAGE", "lambda as a tensor image.")] = None,
    tensor_layout: Annotated[
        Literal["fsl", "ants", "mrtrix"] | None, typer.Option(help="How the tensors are stored.")
    ] = None,
    boundary: Annotated[
        Literal["skull", "walls"], typer.Option(help="Fix the skull, or only the image's walls.")
    ] = "skull",
    csf: Annotated[
        Literal["relaxed", "compensating"],
        typer.Option(help="CSF follows the pressure, or all of it changes alike."),
    ] = "relaxed",
    falx: Annotated[
        Literal["rigid", "sliding"] | None, typer.Option(help="Hold the falx (tissue label 4).")
    ] = None,
    falx_mask: Annotated[Path | None, _option("IMAGE", "The falx, if the labels lack it.")] = None,
    falx_normal: Annotated[
        Literal["x", "y", "z"], typer.Option(help="The world axis that holds a sliding falx.")
    ] = "x",
    tolerance: Annotated[float | None, _option("N", "Relative residual of the solve.")] = None,
    max_iterations: Annotated[int, _option("N", "Give up the solve after this many.")] = 500,
    write: Annotated[
        list[str] | None, _option("NAME", "Also write pressure, force or residual.")
    ] = None,
    seed: common.Seed = 0,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    no_report: common.NoReport = False,
    debug: common.Debug = False,
) -> None:
    """Make a follow-up scan in which each region has lost a known share of its volume.

    --rate, --table, --map and --sphere may be repeated and mixed. Where they overlap, the later
    one wins. For example:

    \b
      knownbrain atrophy T1.mgz --seg aparc+aseg.mgz --rate cortex=4% --rate hippocampus=10% -o out
    """
    with common.running(threads=threads, quiet=quiet, debug=debug):
        import knownbrain as kb
        from knownbrain.results.folder import check_folder

        if negate_table and not table:
            raise InputError("--negate-table applies only to --table. Leave it out.")
        given: dict[str, Any] = {
            "rate": map(kb.Rate.parse, rate or ()),
            "table": (kb.RateTable(path, negate=negate_table) for path in table or ()),
            "maps": map(kb.RateMap, maps or ()),
            "sphere": map(kb.Sphere.parse, sphere or ()),
        }
        rates = [next(given[name]) for name in context.meta["order"] if name in given]
        mechanics = kb.Mechanics(
            mu=_material("--mu", mu, mu_image, 1.0),
            lame=_material("--lambda", lame, lambda_image, 0.0),
            k=_material("--k", k, None, 1.0, bare="csf"),
            lame_tensor=lambda_tensor,
            tensor_layout=tensor_layout,
            boundary=boundary,
            csf=csf,
            falx=falx,
            falx_mask=falx_mask,
            falx_normal=falx_normal,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        check_folder(output, force=force, inputs=[image, seg])
        extras: Any = [name.strip() for names in write or () for name in names.split(",")]
        result = kb.simulate_atrophy(
            image,
            seg=seg,
            rates=rates,
            label_table=label_table,
            mask=mask,
            rim=rim,
            scheme=scheme,
            mechanics=mechanics,
            write=extras,
            seed=seed,
        )
        common.save(result, output, force=force, no_report=no_report)
    if not quiet:
        common.print_summary(result, output, no_report=no_report)


def _material(
    flag: str, texts: list[str] | None, image: Path | None, default: float, bare: str = "all"
) -> Any:
    if texts and image:
        raise InputError(f"{flag} and {flag}-image say the same thing. Give one of them.")
    values: dict[str, float] = {}
    with blame(flag):
        for text in texts or ():
            tissue, _, value = text.rpartition("=")
            values.pop(tissue or bare, None)  # so that a repeated one comes last, and wins
            values[tissue or bare] = parse_number(value)
    return image or values or default
