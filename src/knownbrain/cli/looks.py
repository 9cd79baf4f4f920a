"""The options that choose a renderer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from knownbrain.cli.common import option
from knownbrain.core.errors import InputError

Psf = Annotated[
    float | None, option("MM", "The tissue renderer's point spread, as FWHM. [default: fitted]")
]
Texture = Annotated[
    float | None, option("0..1", "The share of the scan's own texture that it keeps. [default: 1]")
]
Weights = Annotated[
    Path | None, option("FILE", "Of the cascade or the GAN. [default: the starter weights]")
]
Device = Annotated[str | None, option("NAME", "Where a network runs, such as cuda. [default: cpu]")]


def from_options(name: Any, flag: str, options: Mapping[str, Any]) -> Any:
    """`flag` is how the command names its renderer."""
    import knownbrain as kb

    tissue, learned = (
        {key: options[key] for key in keys if options[key] is not None}
        for keys in (("psf", "texture"), ("weights", "device"))
    )
    if tissue and name != "tissue":
        raise InputError(f"--psf and --texture apply only with {flag} tissue. Give that too.")
    if name in ("cascade", "gan"):
        return kb.LearnedLook(name, **learned)
    if learned:
        raise InputError(f"--weights and --device apply only with {flag} cascade or gan. Give one.")
    return kb.TissueLook(**tissue) if name == "tissue" else name
