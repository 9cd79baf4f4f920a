"""Running one program under the guard, so that nothing of it is left when its run is over."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_GUARD = Path(__file__).with_name("guard.py")
_POLL_SECONDS, _PATIENCE_SECONDS = 0.2, 15


def run_program(
    words: Sequence[str],
    *,
    start: Path,
    logs: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    is_cancelled: Callable[[], bool],
    scratch: Path | None = None,
) -> str | None:
    """What went wrong, if anything. `logs` is the folder for stdout.txt and stderr.txt.

    The folder `scratch` is removed if this process is killed meanwhile.
    """
    job = {name: str(logs / f"{name}.txt") for name in ("stdout", "stderr")}
    job |= {"scratch": str(scratch)} if scratch else {}
    line = json.dumps(job | {"words": words, "start": str(start), "environment": environment})
    # In a session of its own, the guard outlives a signal to all of knownbrain's processes.
    with subprocess.Popen(
        [sys.executable, "-P", _GUARD],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as guard:
        assert guard.stdin
        assert guard.stdout
        try:
            with suppress(BrokenPipeError):
                guard.stdin.write(line.encode() + b"\n")
                guard.stdin.flush()
            fault = _watch(guard, timeout, is_cancelled)
        finally:
            with suppress(BrokenPipeError):
                guard.stdin.close()
            _see_off(guard)
        return fault or _fault_in(guard.stdout.read())


def _watch(
    guard: "subprocess.Popen[bytes]", timeout: float | None, is_cancelled: Callable[[], bool]
) -> str | None:
    begun = time.monotonic()
    while True:
        with suppress(subprocess.TimeoutExpired):
            guard.wait(_POLL_SECONDS)
            return None
        if is_cancelled():
            return "It was stopped"
        if timeout is not None and time.monotonic() - begun > timeout:
            return f"It took over {timeout:g} s"


def _see_off(guard: "subprocess.Popen[bytes]") -> None:
    """The guard itself may have been killed, and have left its group behind."""
    with suppress(subprocess.TimeoutExpired):
        guard.wait(_PATIENCE_SECONDS)
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(guard.pid, signal.SIGKILL)
    guard.kill()


def _fault_in(report: bytes) -> str | None:
    outcome = json.loads(report) if report else {"code": -9}
    if "error" in outcome:
        return f"It could not be started ({outcome['error']})"
    if (code := outcome["code"]) < 0:
        return f"It was ended by signal {-code}" + ", perhaps for lack of memory" * (code == -9)
    return f"It ended with code {code}" if code else None
