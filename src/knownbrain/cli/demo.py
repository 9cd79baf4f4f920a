"""`knownbrain demo`"""

from pathlib import Path
from typing import Annotated

import typer

from knownbrain.cli import common


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The result folder.")
    ] = Path("knownbrain-demo"),
    seed: common.Seed = 0,
    threads: common.Threads = None,
    force: common.Force = False,
    quiet: common.Quiet = False,
    no_report: common.NoReport = False,
    debug: common.Debug = False,
) -> None:
    """Simulate atrophy on the bundled MNI152 template. Nothing is downloaded."""
    with common.running(threads=threads, quiet=quiet, debug=debug):
        from knownbrain.results.folder import check_folder
        from knownbrain.simulate.demo import simulate_demo

        check_folder(output, force=force)
        result = simulate_demo(seed=seed)
        common.save(result, output, force=force, no_report=no_report)
    if not quiet:
        common.print_summary(result, output, no_report=no_report)
