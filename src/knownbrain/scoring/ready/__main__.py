"""One run of a ready tool: NAME VERSIONS PLACE OUT, and then what its placeholders stand for."""

import sys
import tempfile
from pathlib import Path
from pkgutil import resolve_name

from knownbrain.core.errors import KnownbrainError
from knownbrain.runtime.notices import hushed
from knownbrain.runtime.threads import use_threads
from knownbrain.scoring.ready.catalogue import READY
from knownbrain.scoring.ready.workspace import Workspace


def main(name: str, versions: str, place: str, out: str, *inputs: str) -> None:
    print(f"{name}: {versions}", flush=True)
    function = resolve_name(f"{__package__}.{READY[name].function}")
    with tempfile.TemporaryDirectory(prefix=".", dir=out) as folder:
        work = Workspace(Path(place), Path(folder), Path(out))
        try:
            with use_threads(work.threads), hushed():
                function(work, *inputs)
        except KnownbrainError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
