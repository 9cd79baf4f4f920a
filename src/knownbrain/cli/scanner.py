"""The options for scanner effects, which every simulating command shares."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any

import typer

import knownbrain as kb
from knownbrain.cli.common import parse_numbers


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Noise = Annotated[str, _option("3%", "Rician noise, as a share of the white matter's intensity.")]
Bias = Annotated[str, _option("20%", "A bias field. 20% runs from 0.9 to 1.1 over the brain.")]
Contrast = Annotated[str, _option("10%", "A change of contrast: a gamma within this of 1.")]
Ghosting = Annotated[str, _option("5%", "A ghost of this strength, half the image away.")]
Ringing = Annotated[str, _option("20%", "Ringing, from cutting off this share of k-space.")]
Distortion = Annotated[str, _option("0.5%", "Gradient distortion, with errors up to this.")]
Reposition = Annotated[str, _option("MM,DEGREES", "Move the head by up to this on each axis.")]
ResampleBaseline = Annotated[
    bool, typer.Option("--resample-baseline", help="Interpolate the baseline too, to be fair.")
]


def from_options(given: Mapping[str, Any]) -> Any:
    """A `Scanner` from a command's parameters."""
    options = {field.name: given[field.name] for field in fields(kb.Scanner) if field.name in given}
    if "reposition" in options:
        options["reposition"] = tuple(parse_numbers("--reposition", options["reposition"]))
    return kb.Scanner(**options)
