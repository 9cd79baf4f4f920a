"""`knownbrain train`"""

from pathlib import Path
from typing import Annotated, Literal

import typer

from knownbrain.cli import common
from knownbrain.cli.common import option
from knownbrain.core.errors import InputError, blame
from knownbrain.core.text import parse_share


def train(
    network: Annotated[Literal["cascade", "gan"], typer.Argument(metavar="NETWORK")],
    scans: Annotated[
        list[Path],
        typer.Argument(
            metavar="SCANS...",
            help="T1 scans of different people, BIDS folders, or tables of subject and image.",
        ),
    ],
    output: Annotated[Path, option("WEIGHTS", "A .safetensors file.", "--output", "-o")],
    entity: Annotated[
        list[str] | None,
        option(
            "KEY=LABEL", "From BIDS folders, take only such scans, as in acq=mprage or ses=1,2."
        ),
    ] = None,
    pairs: Annotated[
        Literal["auto", "real", "simulated"],
        typer.Option(help="The cascade's follow-ups. auto takes real ones where there are any."),
    ] = "auto",
    start: Annotated[
        str | None, option("WEIGHTS", "Fine-tune these, or `starter` for the shipped ones.")
    ] = None,
    setup: Annotated[
        Literal["cascade", "cascade-mse", "added-mse", "cgan-mse"] | None,
        typer.Option(help="Bernal's cascade, or a set-up that the paper compares with it."),
    ] = None,
    own_maps: Annotated[
        bool | None,
        typer.Option(help="Show the cascade the baseline's maps, unlike the paper. [default: yes]"),
    ] = None,
    width: Annotated[int | None, option("N", "Channels of the first level. [default: 16]")] = None,
    voxel_size: Annotated[float | None, option("MM", "Of the common grid. [default: 1]")] = None,
    epochs: Annotated[int, option("N", "At most.")] = 100,
    patience: Annotated[int, option("N", "Epochs without gain that end a stage.")] = 10,
    patches: Annotated[
        int | None, option("N", "In an epoch. [default: as many as the scans hold]")
    ] = None,
    batch: Annotated[int, option("N", "Patches in a step.")] = 32,
    rate: Annotated[
        float | None, option("N", "Adam's learning rate. [default: 1e-3; 3.96e-5 with --start]")
    ] = None,
    decay: Annotated[
        bool | None, typer.Option(help="Let the rate fall to 0. [default: for the GAN]")
    ] = None,
    validation: Annotated[str, option("SHARE", "Of the people, to hold out.")] = "30%",
    augment: Annotated[bool, typer.Option(help="Vary shape, contrast and noise.")] = True,
    device: Annotated[str, option("NAME", "Where it runs, such as cuda.")] = "cpu",
    seed: common.Seed = 0,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    no_report: common.NoReport = False,
    debug: common.Debug = False,
) -> None:
    """Train a learned renderer on your own scans. The same command, run again, resumes.

    \b
      knownbrain train cascade my-bids/ --start starter -o mine.safetensors
    """
    with common.running(threads=threads, quiet=quiet, debug=debug):
        import knownbrain as kb

        with blame("--validation"):
            share = parse_share(validation)
        training = kb.Training(
            setup=setup,
            own_maps=own_maps,
            width=width,
            voxel_size=voxel_size,
            epochs=epochs,
            patience=patience,
            patches=patches,
            batch=batch,
            rate=rate,
            decay=decay,
            validation=share,
            augment=augment,
        )
        trained = kb.train(
            network,
            scans,
            output,
            entities=_entities(entity or []),
            pairs=pairs,
            start=start,
            training=training,
            device=device,
            seed=seed,
            force=force,
            report=not no_report,
        )
    if not quiet:
        print(f"Weights of epoch {trained.best.number} of {len(trained.history)}: {output}")
        if trained.report:
            print(f"Report: {trained.report.absolute()}")


def _entities(texts: list[str]) -> dict[str, list[str]]:
    entities: dict[str, list[str]] = {}
    for text in texts:
        key, mark, labels = text.partition("=" if "=" in text else "-")
        if not mark:
            raise InputError(f"--entity {text}: Write it as KEY=LABEL, as in acq=mprage.")
        entities.setdefault(key.strip(), []).extend(labels.split(","))
    return entities
