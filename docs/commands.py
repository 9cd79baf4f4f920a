"""Write the command reference from the commands' own help: python docs/commands.py"""

from pathlib import Path

import typer

from knownbrain.cli.main import app

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """\
# Commands

The `--help` of every command, as written by `python docs/commands.py`.
The exit code is 0 for success, 2 for bad input and 1 for any other failure.
"""


def sections(command, name, parent=None):
    settings = command.context_settings | {"terminal_width": 100}
    context = command.context_class(command, info_name=name, parent=parent, **settings)
    if children := getattr(command, "commands", None):
        for own, child in children.items():
            yield from sections(child, own, context)
    else:
        yield f"\n## {context.command_path}\n\n```text\n{command.get_help(context).strip()}\n```\n"


def page():
    return INTRODUCTION + "".join(sections(typer.main.get_command(app), "knownbrain"))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
