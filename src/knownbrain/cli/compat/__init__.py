"""`knownbrain compat`: the command lines of the programs that knownbrain replaces."""

from typing import Any

import typer
from typer.core import TyperCommand

from knownbrain.cli.compat.createdticohort import create_dti_cohort
from knownbrain.cli.compat.simul_atrophy import simul_atrophy


class _RawCommand(TyperCommand):
    """Leaves its arguments as they came, in `ctx.args`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args or {"-h", "-help", "--help"} & set(args):
            return super().parse_args(ctx, ["--help"])
        ctx.args = list(args)
        return ctx.args


app = typer.Typer(no_args_is_help=True, help="Run scripts that were written for older programs.")
app.command("simul_atrophy", cls=_RawCommand)(simul_atrophy)
app.command("CreateDTICohort", cls=_RawCommand)(create_dti_cohort)
