"""The `knownbrain` command."""

import gc
import signal
import sys
from functools import cache
from importlib import import_module
from typing import Annotated

import typer

from knownbrain import __version__
from knownbrain.cli.common import Command

#: The module of each, in the order of the help. One that has an `app` is a group of commands.
_COMMANDS = {
    "demo": "demo",
    "simulate": "simulate",
    "preset": "preset",
    "prepare": "prepare",
    "atrophy": "simulate",
    "thin": "simulate",
    **{name: name for name in ("render", "train", "dwi", "study", "score", "benchmark")},
    **{name: name for name in ("variability", "field", "compat")},
}


@cache
def _app(*names: str) -> typer.Typer:
    """With only these commands, since each takes time to declare its options."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_options)
    for name in names or _COMMANDS:
        module = import_module(f"knownbrain.cli.{_COMMANDS[name]}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(cls=Command, no_args_is_help=name != "demo")(getattr(module, name))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(name)
    return _app()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"knownbrain {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Make brain MRI whose true change is known. Start with: knownbrain demo"""


def run() -> None:
    # SLURM ends a job with SIGTERM. As an exception, it lets half-written output be removed.
    for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(ending) == signal.SIG_DFL:  # nohup's choice stands
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # The imports make a million objects that live to the end. Sweeping them costs half a second.
    gc.set_threshold(500_000)
    try:
        _app(*(word for word in sys.argv[1:2] if word in _COMMANDS))(prog_name="knownbrain")
    finally:
        gc.freeze()
